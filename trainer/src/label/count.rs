//! Runs many `COUNT(*)` queries over several connections that share one snapshot.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;

use anyhow::{Result, anyhow};
use monom_pipeline::database::Database;

use crate::connection::Session;
use crate::terminal;

pub struct Task {
    /// Where the query came from, for an error.
    pub place: String,
    pub key: String,
    pub sql: String,
}

/// Gives each count to `record` as it arrives, and stops at the first failure.
pub fn count_all(
    session: Session,
    connections: usize,
    tasks: &[Task],
    mut record: impl FnMut(&Task, u64) -> Result<()>,
) -> Result<()> {
    let (next, (sender, counts)) = (&AtomicUsize::new(0), mpsc::channel());
    let count_some = move |session: &Session| {
        while let Some(task) = tasks.get(next.fetch_add(1, Ordering::Relaxed)) {
            let count = session.count(&task.sql);
            // After a failure this transaction can only fail again, hiding the cause.
            let has_failed = count.is_err();
            if sender.send((task, count)).is_err() || has_failed {
                break;
            }
        }
    };
    let bar = terminal::bar("counting", tasks.len() as u64);
    thread::scope(|scope| {
        let counting = scope.spawn(move || session.share(connections.min(tasks.len()), count_some));
        counts.into_iter().try_for_each(|(task, count)| {
            bar.inc(1);
            record(
                task,
                count.map_err(|error| anyhow!("{}: {error}", task.place))?,
            )
        })?;
        counting.join().expect("counting does not panic")
    })
}
