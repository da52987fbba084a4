//! Ending the command as soon as DDL waits for a table that it has read.
//!
//! The session's one transaction keeps those tables locked to its end, and every later query on such a
//! table queues behind the DDL. The session may be deep in a long statement, so another connection looks.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;

use crate::{interrupt, terminal};

const LOOK_EVERY: Duration = Duration::from_millis(200);
const FAILURE_STATUS: i32 = 1;
const GAVE_WAY: &str = "gave way to a command that needs to lock a table which was being read\n\
    DETAIL:  Every query on that table would have waited behind that command. No model was changed.\n\
    HINT:  Try again when that command has finished.";

/// The thread that looks out for waiting DDL.
pub(super) struct Lookout {
    /// Dropping it tells the thread to stop.
    go_on: Sender<()>,
    thread: JoinHandle<()>,
}

impl Lookout {
    /// `pid` is the session's server process. `connect` opens another connection, and gives the function
    /// that counts the rows of a script's last statement there.
    pub(super) fn start<Count: Fn(&str) -> Result<usize>>(
        pid: u64,
        connect: impl FnOnce() -> Result<Count> + Send + 'static,
    ) -> Self {
        let (go_on, stop) = mpsc::channel();
        let thread = thread::spawn(move || {
            if let Err(error) = look_out(pid, connect, &stop) {
                terminal::warn(format!(
                    "DDL on the tables will wait for this command: {error}"
                ));
            }
        });
        Self { go_on, thread }
    }

    /// Stops looking before `end_transaction`, and waits for the thread after it: behind a pooler, that
    /// may be waiting for the session's own server connection.
    pub(super) fn stop<T>(self, end_transaction: impl FnOnce() -> T) -> T {
        drop(self.go_on);
        let result = end_transaction();
        // The thread has nothing to report.
        let _ = self.thread.join();
        result
    }
}

fn look_out<Count: Fn(&str) -> Result<usize>>(
    pid: u64,
    connect: impl FnOnce() -> Result<Count>,
    stop: &Receiver<()>,
) -> Result<()> {
    let has_stopped_after_pause =
        || stop.recv_timeout(LOOK_EVERY) != Err(RecvTimeoutError::Timeout);
    // A short command never needs the second connection.
    if has_stopped_after_pause() {
        return Ok(());
    }
    let count = connect()?;
    let waiters = format!(
        "SET LOCAL search_path = pg_catalog, pg_temp; SET LOCAL monom.watch = off;
         SELECT FROM pg_locks WHERE locktype = 'relation' AND NOT granted AND {pid} = ANY (pg_blocking_pids(pid))"
    );
    loop {
        // Behind a pooler the answer may come when that process already serves another client.
        if count(&waiters)? > 0 && stop.try_recv() == Err(TryRecvError::Empty) {
            interrupt::exit(GAVE_WAY, FAILURE_STATUS);
        }
        if has_stopped_after_pause() {
            return Ok(());
        }
    }
}
