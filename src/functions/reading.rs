//! The setting in which the trainer reads tables from inside a backend.

use std::cell::Cell;
use std::collections::HashSet;
use std::time::{Duration, Instant};

use monom_models::limits;
use monom_pipeline::catalog::resolve_columns;
use monom_pipeline::context::{Context, Monitor};
use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error, Result};

use crate::pg::spi::Spi;
use crate::pg::{Oid, catalog, report, session};

const FIRST_REPORT: Duration = Duration::from_secs(2);
const REPORT_INTERVAL: Duration = Duration::from_secs(5);

/// Lets a run be cancelled, and tells the user how a long one is going.
struct Notices {
    next_report: Cell<Instant>,
}

impl Monitor for Notices {
    fn progress(&self, phase: &str, done: u64, total: u64) -> Result<()> {
        session::check_for_interrupts();
        if Instant::now() >= self.next_report.get() {
            self.next_report.set(Instant::now() + REPORT_INTERVAL);
            report::notice(&format!("{phase}: {}%", 100 * done / total.max(1)));
        }
        Ok(())
    }

    fn notice(&self, message: &str) {
        report::notice(message);
    }
}

/// Runs `work` on one snapshot, under a safe search path, and as the tables' owner, whose
/// expressions it evaluates. If they have several owners it runs as the caller, and evaluates none.
pub fn read<T>(
    relations: &[Oid],
    threads: usize,
    work: impl FnOnce(Context<'_>) -> Result<T>,
) -> Result<T> {
    let owners: Vec<Oid> = relations
        .iter()
        .filter_map(|&relation| catalog::class(relation))
        .map(|class| class.owner)
        .collect();
    let owner: Option<Oid> = owners
        .first()
        .copied()
        .filter(|first| owners.iter().all(|own| own == first));
    let user: Oid = owner.unwrap_or_else(session::current_user);
    if let Some(&hidden) = relations
        .iter()
        .find(|&&own| !catalog::can_read(own, user, std::iter::empty()))
    {
        let message: String = format!(
            "row security hides rows of \"{}\"",
            catalog::relation_name(hidden)
        );
        return Err(Error::new(Cause::NotOwner, message)
            .detail("The table is read as its owner, who is subject to its policies.")
            .hint("Use ALTER TABLE ... NO FORCE ROW LEVEL SECURITY for as long as it takes."));
    }
    let database: Spi = Spi {
        runs_expressions: owner.is_some(),
    };
    let monitor: Notices = Notices {
        next_report: Cell::new(Instant::now() + FIRST_REPORT),
    };
    session::on_one_snapshot(|| {
        session::restricted(user, READ_SETTINGS, || {
            session::with_workers(threads, |workers| {
                work(Context {
                    database: &database,
                    monitor: &monitor,
                    workers,
                })
            })
        })
    })
}

/// Those of a model's columns and expressions that can still be read, in a form that is safe to put
/// into SQL. Their text may come from any file, and parsing it can run the table owner's code.
pub fn readable_columns(relation: Oid, stored: &[String]) -> Option<Vec<String>> {
    let resolve = |text: &String| {
        resolve_columns(&AS_CALLER, relation.to_u32(), std::slice::from_ref(text)).ok()
    };
    let mut columns: Vec<String> =
        session::restricted(catalog::class(relation)?.owner, READ_SETTINGS, || {
            stored
                .iter()
                .take(limits::COLUMNS)
                .filter_map(resolve)
                .flatten()
                .collect()
        });
    let mut seen: HashSet<String> = HashSet::new();
    columns.retain(|column| seen.insert(column.clone()));
    Some(columns).filter(|own| !own.is_empty())
}

/// The database under the caller's own search path, for finding what names mean.
pub const AS_CALLER: Spi = Spi {
    runs_expressions: false,
};
