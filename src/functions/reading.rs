//! The setting in which the trainer reads tables from inside a backend.

use std::cell::Cell;
use std::collections::HashSet;
use std::time::{Duration, Instant};

use monom_models::limits;
use monom_pipeline::catalog::resolve_columns;
use monom_pipeline::context::{Context, Monitor};
use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::options::Options;

use crate::pg::spi::Spi;
use crate::pg::{Oid, catalog, report, rights, session, threads};

const FIRST_REPORT: Duration = Duration::from_secs(2);
const REPORT_INTERVAL: Duration = Duration::from_secs(5);

/// The database under the caller's own search path, for finding what names mean.
pub const AS_CALLER: Spi = Spi {
    runs_expressions: false,
};

/// Lets a run be cancelled, and tells the user how a long one is going.
struct Notices {
    next_report: Cell<Instant>,
}

impl Monitor for Notices {
    fn progress(&self, phase: &str, done: u64, total: u64) -> Result<()> {
        session::check_for_interrupts();
        let percent = 100 * done / total.max(1);
        if percent > 0 && Instant::now() >= self.next_report.get() {
            self.next_report.set(Instant::now() + REPORT_INTERVAL);
            report::notice(&format!("{phase}: {percent}%"));
        }
        Ok(())
    }

    fn notice(&self, message: &str) {
        report::notice(message);
    }
}

/// The option `threads`, or its default.
pub fn thread_count(threads: Option<i64>) -> Result<usize> {
    let options = Options {
        threads,
        ..Options::default()
    };
    Ok(options.settings()?.threads)
}

/// Runs `work` on one snapshot, under a safe search path, and as the tables' owner, whose
/// expressions it evaluates. If they have several owners it runs as the caller, and evaluates none.
pub fn read<T>(
    relations: &[Oid],
    thread_count: usize,
    work: impl FnOnce(Context<'_>) -> Result<T>,
) -> Result<T> {
    let mut owners = relations
        .iter()
        .filter_map(|&relation| catalog::owner(relation));
    let only_owner = owners
        .next()
        .filter(|&first| owners.all(|owner| owner == first));
    let reader = only_owner.unwrap_or_else(rights::current_user);
    if let Some(&hidden) = relations
        .iter()
        .find(|&&relation| !rights::can_read(relation, reader, std::iter::empty()))
    {
        let message = format!(
            "row security hides rows of \"{}\"",
            catalog::relation_name(hidden)
        );
        return Err(Error::new(Cause::NotOwner, message)
            .detail("The table is read as its owner, who is subject to its policies.")
            .hint("Use ALTER TABLE ... NO FORCE ROW LEVEL SECURITY for as long as it takes."));
    }
    let database = Spi {
        runs_expressions: only_owner.is_some(),
    };
    let monitor = Notices {
        next_report: Cell::new(Instant::now() + FIRST_REPORT),
    };
    let with_workers = || {
        threads::with_workers(thread_count, |workers| {
            work(Context {
                database: &database,
                monitor: &monitor,
                workers,
            })
        })
    };
    session::on_one_snapshot(|| rights::as_role(reader, READ_SETTINGS, with_workers))
}

/// Those of a model's columns and expressions that can still be read, in a form that is safe to put
/// into SQL. Their text may come from any file, and parsing it can run the table owner's code.
pub fn readable_columns(relation: Oid, stored: &[String]) -> Option<Vec<String>> {
    let resolve = |text: &String| {
        resolve_columns(&AS_CALLER, relation.to_u32(), std::slice::from_ref(text)).ok()
    };
    let resolve_all = || {
        stored
            .iter()
            .take(limits::COLUMNS)
            .filter_map(resolve)
            .flatten()
            .collect()
    };
    let mut columns: Vec<_> =
        rights::as_role(catalog::owner(relation)?, READ_SETTINGS, resolve_all);
    let mut seen = HashSet::new();
    columns.retain(|column| seen.insert(column.clone()));
    (!columns.is_empty()).then_some(columns)
}
