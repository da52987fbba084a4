//! Runs many `COUNT(*)` queries over several connections that share one snapshot.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::thread;

use anyhow::{Result, anyhow};
use monom_pipeline::database::Database;

use crate::connection::{Server, Session};
use crate::terminal;

pub struct Task {
    /// Where the query came from, for an error.
    pub place: String,
    pub key: String,
    pub sql: String,
}

/// Gives each count to `record` as it arrives, and stops at the first failure.
pub fn count_all(
    (server, first): (Server, Session),
    connections: usize,
    tasks: &[Task],
    mut record: impl FnMut(&Task, u64) -> Result<()>,
) -> Result<()> {
    let mut sessions = vec![first];
    let snapshot = sessions[0].export_snapshot()?;
    for _ in 1..connections.min(tasks.len()) {
        sessions.push(Session::join(server.connect()?, &snapshot)?);
    }
    let (next, (sender, counts)) = (&AtomicUsize::new(0), mpsc::channel());
    let bar = terminal::bar("counting", tasks.len() as u64);
    thread::scope(|scope| {
        for (session, sender) in sessions.into_iter().zip(std::iter::repeat(sender)) {
            scope.spawn(move || {
                while let Some(task) = tasks.get(next.fetch_add(1, Ordering::Relaxed)) {
                    let count = session.count(&task.sql);
                    // After a failure this transaction can only fail again, hiding the cause.
                    let has_failed = count.is_err();
                    if sender.send((task, count)).is_err() || has_failed {
                        break;
                    }
                }
            });
        }
        counts.into_iter().try_for_each(|(task, count)| {
            bar.inc(1);
            record(
                task,
                count.map_err(|error| anyhow!("{}: {error}", task.place))?,
            )
        })
    })
}
