//! Ends the command as soon as DDL waits for a table that the command has read.
//!
//! The session's transaction keeps those tables locked until it ends, and every later query on such a table would queue
//! behind the DDL. The session may be busy with a long statement, so a second connection polls `pg_locks`.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender, TryRecvError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;

use crate::terminal::{self, interrupt};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const FAILURE_STATUS: i32 = 1;
const BLOCKING_DDL_ERROR: &str = "gave way to a command that needs to lock a table which was being read\n\
    DETAIL:  Every query on that table would have waited behind that command. No model was changed.\n\
    HINT:  Try again when that command has finished.";

/// The thread that polls for DDL blocked by the session.
pub(super) struct DdlPoller {
    /// Dropping this sender tells the thread to stop.
    keep_running: Sender<()>,
    thread: JoinHandle<()>,
}

impl DdlPoller {
    /// Starts polling for locks blocked by the backend `pid`. `connect` opens another connection, and returns a
    /// function that runs a script there and counts the rows of its last statement.
    pub(super) fn start<Count: Fn(&str) -> Result<usize>>(
        pid: u64,
        connect: impl FnOnce() -> Result<Count> + Send + 'static,
    ) -> Self {
        let (keep_running, stop) = mpsc::channel();
        let thread = thread::spawn(move || {
            if let Err(error) = poll(pid, connect, &stop) {
                terminal::warn(format!(
                    "DDL on the tables will wait for this command: {error}"
                ));
            }
        });
        Self {
            keep_running,
            thread,
        }
    }

    /// Signals the thread to stop, runs `end_transaction`, and only then joins the thread: behind a pooler, the thread
    /// may be waiting for the session's own backend.
    pub(super) fn stop<T>(self, end_transaction: impl FnOnce() -> T) -> T {
        drop(self.keep_running);
        let result = end_transaction();
        // The thread prints its own errors, so its result is ignored.
        let _ = self.thread.join();
        result
    }
}

fn poll<Count: Fn(&str) -> Result<usize>>(
    pid: u64,
    connect: impl FnOnce() -> Result<Count>,
    stop: &Receiver<()>,
) -> Result<()> {
    let has_stopped_after_pause =
        || stop.recv_timeout(POLL_INTERVAL) != Err(RecvTimeoutError::Timeout);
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
        // Behind a pooler, the answer may arrive after the session has ended and its backend serves another client.
        if count(&waiters)? > 0 && stop.try_recv() == Err(TryRecvError::Empty) {
            interrupt::exit(BLOCKING_DDL_ERROR, FAILURE_STATUS);
        }
        if has_stopped_after_pause() {
            return Ok(());
        }
    }
}
