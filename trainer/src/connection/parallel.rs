//! Runs work on several connections at once, all on one exported snapshot, as a parallel `pg_dump` does.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Context, Result};

use super::session::Session;
use crate::terminal;

/// An extra connection that may still be waiting to begin its transaction.
struct PendingSibling {
    /// A copy of the connection's socket, used only for `shutdown`, which also works if it is a TCP socket.
    socket: UnixStream,
    /// Set by whichever comes first: the connection's attempt to begin returns, or the work ends.
    is_settled: AtomicBool,
}

impl PendingSibling {
    /// Sets `is_settled`, and returns true only to the first caller.
    fn settle(&self) -> bool {
        !self.is_settled.swap(true, Ordering::SeqCst)
    }
}

impl Session {
    /// Runs `work` on this session and, in threads, on up to `connections - 1` others that see the same rows. `work`
    /// must take its tasks from a common queue, and return when none is left.
    ///
    /// A pooler makes a transaction wait for a free backend, and this session may hold the last one. So each extra
    /// connection starts work only once its transaction has begun, and any still waiting at the end is disconnected.
    pub fn run_in_parallel(&self, connections: usize, work: impl Fn(&Self) + Sync) -> Result<()> {
        let snapshot = self.export_snapshot()?;
        let (mut siblings, mut all_pending) = (Vec::new(), Vec::new());
        for _ in 1..connections {
            let sibling = self.sibling().context("cannot open another connection")?;
            all_pending.push(PendingSibling {
                socket: sibling.connection.socket()?.into(),
                is_settled: AtomicBool::new(false),
            });
            siblings.push(sibling);
        }
        let begin_and_work = |sibling: Self, pending: &PendingSibling| {
            let begun = sibling.begin(Some(&snapshot));
            if pending.settle() {
                match begun {
                    Ok(()) => work(&sibling),
                    Err(error) => {
                        terminal::warn(format!("going on with one connection fewer: {error}"))
                    }
                }
            }
        };
        thread::scope(|scope| {
            for (sibling, pending) in siblings.into_iter().zip(&all_pending) {
                scope.spawn(|| begin_and_work(sibling, pending));
            }
            work(self);
            for pending in all_pending.iter().filter(|pending| pending.settle()) {
                // `shutdown` fails only if the other side has already disconnected.
                let _ = pending.socket.shutdown(Shutdown::Both);
            }
        });
        Ok(())
    }
}
