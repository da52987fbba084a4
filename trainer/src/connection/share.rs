//! Working on one snapshot through several connections at once.

use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use anyhow::{Context, Result};

use super::session::Session;
use crate::terminal;

/// A further connection on its way into the snapshot.
struct Ticket {
    /// Only for shutting down, which is the same call for TCP.
    socket: UnixStream,
    /// Set by whichever comes first: the connection's entry, or the end of the work.
    is_settled: AtomicBool,
}

impl Ticket {
    /// True for the first caller alone.
    fn settle(&self) -> bool {
        !self.is_settled.swap(true, Ordering::SeqCst)
    }
}

impl Session {
    /// Runs `work` on this session and, in threads, on up to `connections - 1` others that see the
    /// same rows. `work` must take its tasks from a common queue, and return when none is left.
    ///
    /// A pooler makes a transaction wait for a free server connection, and this session may hold the
    /// last. So nothing waits for the others: each helps once it has begun, and those that have not
    /// by the end are hung up on.
    pub fn share(&self, connections: usize, work: impl Fn(&Self) + Sync) -> Result<()> {
        let snapshot = self.export_snapshot()?;
        let (mut siblings, mut tickets) = (Vec::new(), Vec::new());
        for _ in 1..connections {
            let sibling = self.sibling().context("cannot open another connection")?;
            tickets.push(Ticket {
                socket: sibling.connection.socket()?.into(),
                is_settled: AtomicBool::new(false),
            });
            siblings.push(sibling);
        }
        let help = |sibling: Self, ticket: &Ticket| match (
            sibling.begin(Some(&snapshot)),
            ticket.settle(),
        ) {
            (Ok(()), true) => work(&sibling),
            (Err(error), true) => {
                terminal::warn(format!("going on with one connection fewer: {error}"))
            }
            (_, false) => {}
        };
        thread::scope(|scope| {
            for (sibling, ticket) in siblings.into_iter().zip(&tickets) {
                scope.spawn(|| help(sibling, ticket));
            }
            work(self);
            for ticket in tickets.iter().filter(|ticket| ticket.settle()) {
                // It fails only if the other side has hung up first.
                let _ = ticket.socket.shutdown(Shutdown::Both);
            }
        });
        Ok(())
    }
}
