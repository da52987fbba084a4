//! Runs many `COUNT(*)` queries over several connections that share one snapshot.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;

use anyhow::{Result, anyhow};
use monom_pipeline::database::Database;

use crate::connection::Session;
use crate::terminal;

pub struct Task {
    /// The query's file and line, for error messages.
    pub location: String,
    /// The query's key in the journal.
    pub key: String,
    pub sql: String,
}

/// Runs the tasks, and passes each count to `record` as it arrives. Stops at the first failure.
pub fn count_all(
    session: Session,
    connections: usize,
    tasks: &[Task],
    mut record: impl FnMut(&Task, u64) -> Result<()>,
) -> Result<()> {
    let (next, (sender, counts)) = (&AtomicUsize::new(0), mpsc::channel());
    let count_queued = move |session: &Session| {
        while let Some(task) = tasks.get(next.fetch_add(1, Ordering::Relaxed)) {
            let count = session.count(&task.sql);
            // After a failure the transaction is aborted, and further errors would hide the cause.
            let has_failed = count.is_err();
            if sender.send((task, count)).is_err() || has_failed {
                break;
            }
        }
    };
    let bar = terminal::bar("counting", tasks.len() as u64, "queries");
    thread::scope(|scope| {
        let counting = scope
            .spawn(move || session.run_in_parallel(connections.min(tasks.len()), count_queued));
        counts.into_iter().try_for_each(|(task, count)| {
            bar.inc(1);
            record(
                task,
                count.map_err(|error| anyhow!("{}: {error}", task.location))?,
            )
        })?;
        counting.join().expect("counting does not panic")
    })
}
