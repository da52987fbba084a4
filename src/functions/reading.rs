//! The setting in which the trainer reads tables from inside a backend.

use std::cell::Cell;
use std::time::{Duration, Instant};

use monom_trainer::context::{Context, Monitor};
use monom_trainer::database::READ_SETTINGS;
use monom_trainer::error::Result;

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
pub fn read<T>(relations: &[Oid], threads: usize, work: impl FnOnce(Context<'_>) -> Result<T>) -> Result<T> {
    let owners: Vec<Oid> =
        relations.iter().filter_map(|&relation| catalog::class(relation)).map(|class| class.owner).collect();
    let owner: Option<Oid> = owners.first().copied().filter(|first| owners.iter().all(|own| own == first));
    let database: Spi = Spi { runs_expressions: owner.is_some() };
    let monitor: Notices = Notices { next_report: Cell::new(Instant::now() + FIRST_REPORT) };
    session::on_one_snapshot(|| {
        session::restricted(owner.unwrap_or_else(session::current_user), READ_SETTINGS, || {
            session::with_workers(threads, |workers| {
                work(Context { database: &database, monitor: &monitor, workers })
            })
        })
    })
}

/// The database under the caller's own search path, for finding what names mean.
pub const AS_CALLER: Spi = Spi { runs_expressions: false };
