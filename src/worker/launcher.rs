//! The launcher's life: resting, and watching over one worker at a time.

use std::time::{Duration, Instant};

use monom_pipeline::error::{Cause, Error};

use crate::pg::Oid;
use crate::pg::backend::{LockStatus, Status, Worker, background};
use crate::pg::base::report;
use crate::settings::refresh_interval;

/// How often the launcher looks for those whom its worker holds up.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

pub fn run() {
    loop {
        let resting_since = Instant::now();
        while let Some(left) = refresh_interval()
            .unwrap_or(Duration::MAX)
            .checked_sub(resting_since.elapsed())
        {
            background::wait(left);
        }
        match background::transaction(background::databases) {
            Ok(databases) => databases
                .into_iter()
                .take_while(|_| refresh_interval().is_some())
                .for_each(supervise),
            Err(why) => report::warning(
                &Error::new(Cause::Internal, "monom could not list the databases").detail(why),
            ),
        }
    }
}

fn supervise(database: Oid) {
    let Some(worker) = Worker::start(database) else {
        let warning = Error::new(Cause::Internal, "monom could not start a worker");
        return report::warning(&warning.hint("You might need to increase max_worker_processes."));
    };
    loop {
        background::wait(WATCH_INTERVAL);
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
