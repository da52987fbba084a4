//! The launcher, which sleeps for `monom.refresh_interval` and then runs a worker in each database in turn.

use std::time::{Duration, Instant};

use monom_pipeline::error::Error;

use crate::pg::Oid;
use crate::pg::backend::{LockStatus, Status, Worker, background};
use crate::pg::base::report;
use crate::settings::refresh_interval;

/// How often the launcher checks whether its worker blocks anyone.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);

pub fn run() {
    loop {
        let start = Instant::now();
        // The setting may change during the wait.
        let interval = || refresh_interval().unwrap_or(Duration::MAX);
        while let Some(left) = interval().checked_sub(start.elapsed()) {
            background::wait(left);
        }
        match background::transaction(background::databases) {
            Ok(databases) => databases
                .into_iter()
                .take_while(|_| refresh_interval().is_some())
                .for_each(supervise),
            Err(why) => {
                report::warning(&Error::internal("monom could not list the databases").detail(why))
            }
        }
    }
}

/// Runs a worker in a database until it ends. The worker is cancelled if it blocks another process, and terminated if
/// refreshing is turned off or a command has locked the database, as DROP DATABASE does.
fn supervise(database: Oid) {
    let Some(worker) = Worker::start(database) else {
        let warning = Error::internal("monom could not start a worker");
        return report::warning(&warning.hint("You might need to increase max_worker_processes."));
    };
    loop {
        background::wait(CHECK_INTERVAL);
        match worker.status() {
            Status::Starting => {}
            Status::Ended => return,
            Status::Running { pid } => {
                let locks = LockStatus::now();
                if refresh_interval().is_none() || locks.is_database_locked(database) {
                    worker.terminate();
                } else if locks.blocks_another_process(pid) {
                    worker.cancel();
                }
            }
        }
    }
}
