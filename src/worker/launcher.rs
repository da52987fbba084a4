//! The launcher, which pauses between rounds and then runs a worker in each database in turn.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use monom_pipeline::error::Error;

use super::time_share::{MAX_JOB_TIME, TimeShare};
use crate::pg::Oid;
use crate::pg::backend::{LockStatus, Status, Worker, background, shared_memory};
use crate::pg::base::report;
use crate::settings::{round_interval, trains_automatically};

/// How often the launcher checks whether its worker blocks anyone.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

pub fn run() {
    let mut share = TimeShare::new();
    loop {
        let start = Instant::now();
        // The setting may change during the wait.
        let interval = || round_interval().unwrap_or(Duration::MAX);
        while let Some(left) = interval().checked_sub(start.elapsed()) {
            background::wait(left);
        }
        share.add_time(start.elapsed(), Duration::ZERO);
        let databases = background::transaction(background::databases).unwrap_or_else(|why| {
            report::warning(
                &Error::internal("monom could not list the databases").detail(why.message()),
            );
            Vec::new()
        });
        for database in databases {
            let allowance = wait_for_allowance(&mut share);
            if round_interval().is_none() {
                break;
            }
            let start = Instant::now();
            supervise(database, allowance);
            if trains_automatically() {
                share.add_time(start.elapsed(), start.elapsed());
            }
        }
    }
}

/// Waits until the workers are within their share of the time, and returns how much of it is left.
fn wait_for_allowance(share: &mut TimeShare) -> Duration {
    while trains_automatically() {
        let start = Instant::now();
        match share.allowance() {
            Some(allowance) => return allowance,
            None => background::wait(share.wait()),
        }
        share.add_time(start.elapsed(), Duration::ZERO);
    }
    Duration::MAX
}

/// Runs a worker in a database until it ends. The worker is cancelled if it blocks another process or takes too long,
/// and terminated if it is turned off or a command has locked the database, as DROP DATABASE does.
fn supervise(database: Oid, allowance: Duration) {
    let (started, worker, was_automatic) = (
        Instant::now(),
        Worker::start(database, allowance),
        trains_automatically(),
    );
    if let Some(counters) = shared_memory::counters() {
        counters.lacks_worker_slot.store(worker.is_none(), Relaxed);
    }
    let Some(worker) = worker else {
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
                let is_turned_off =
                    round_interval().is_none() || (was_automatic && !trains_automatically());
                let is_overdue = started.elapsed().saturating_sub(allowance) > MAX_JOB_TIME;
                if is_turned_off || locks.is_database_locked(database) {
                    worker.terminate();
                } else if is_overdue || locks.blocks_another_process(pid) {
                    worker.cancel();
                }
            }
        }
    }
}
