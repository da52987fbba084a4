//! One round of the background worker, in one database.

use std::ffi::CStr;
use std::time::{Duration, Instant};

use monom_pipeline::error::{Error, Result};
use monom_pipeline::record::TrainingRecord;

use super::job::{Job, Task};
use super::time_share::MAX_JOB_TIME;
use super::{advised, expiry};
use crate::functions::reports::queries::why_not_watching;
use crate::pg::backend::{background, guc, transaction};
use crate::pg::base::{error_boundary, report};
use crate::settings;
use crate::store::journal::{FinishedJob, Journal, Outcome};
use crate::store::persist::tables;

/// Overrides for settings whose value in a database could stall the worker, or fail each of its transactions.
const WORKER_SETTINGS: &[(&CStr, &CStr)] = &[
    (c"search_path", c"pg_catalog, pg_temp"),
    (c"default_transaction_isolation", c"read committed"),
    (c"lock_timeout", c"1s"),
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    (c"transaction_timeout", c"0"),
    (c"monom.watch", c"off"),
];
const READ_ONLY: &str = "the worker skips this database, since default_transaction_read_only is on";

pub fn run() {
    let started = Instant::now();
    let follows_advice = settings::trains_automatically() && why_not_watching().is_none();
    for (name, value) in WORKER_SETTINGS {
        guc::set(name, value);
    }
    let state = background::transaction(|| tables::are_installed().then(transaction::is_read_only));
    let Ok(Some(is_read_only)) = state else {
        return;
    };
    let mut journal = Journal::read();
    journal.rounds += 1;
    journal.obstacle = is_read_only.then(|| READ_ONLY.to_owned());
    journal
        .attempts
        .settle_unfinished(background::launcher_pid());
    if !is_read_only {
        run_due_jobs(
            find_jobs(&mut journal, follows_advice),
            &mut journal,
            started,
        );
    }
    journal.seconds += started.elapsed().as_secs_f64();
    journal.last_round = Some(TrainingRecord::now());
    journal.first_round = journal.first_round.or(journal.last_round);
    journal.write();
}

/// Lists what there is to do. Whatever was tried longest ago comes first, so that no busy table starves the others.
fn find_jobs(journal: &mut Journal, follows_advice: bool) -> Vec<Job> {
    let mut jobs = Vec::new();
    if follows_advice {
        jobs.extend(list("give advice", journal, advised::jobs).unwrap_or_default());
    }
    if let Some(upkeep) = list("list the models", journal, |journal| {
        expiry::upkeep_jobs(journal, follows_advice)
    }) {
        let is_wanted = |key: &str| {
            Job::is_training(key) && follows_advice || upkeep.iter().any(|job| job.key == key)
        };
        journal.attempts.retain(is_wanted);
        jobs.extend(upkeep);
    }
    jobs.retain(|job| journal.attempts.due_round(&job.key) <= journal.rounds);
    jobs.sort_by_key(|job| journal.attempts.last_round(&job.key));
    jobs
}

/// Finds some jobs in a transaction of its own. A failure is logged, and is tried again in the next round.
fn list(
    purpose: &str,
    journal: &mut Journal,
    find: impl FnOnce(&mut Journal) -> Result<Vec<Job>>,
) -> Option<Vec<Job>> {
    let found = background::transaction(|| {
        find(journal).unwrap_or_else(|error| error_boundary::raise(error))
    });
    if let Err(why) = &found
        && !why.is_interruption()
    {
        report::warning(
            &Error::internal(format!("monom's worker could not {purpose}")).detail(why.message()),
        );
        journal.obstacle = Some(format!(
            "the worker could not {purpose}; the server's log says why"
        ));
    }
    found.ok()
}

/// Runs the repairs, which are quick, and the other jobs until the worker's allowance of time is used up. The first of
/// those always runs.
fn run_due_jobs(jobs: Vec<Job>, journal: &mut Journal, started: Instant) {
    let mut has_run_other_job = false;
    for job in jobs {
        let is_repair = matches!(job.task, Task::Repair(_));
        if !is_repair
            && std::mem::replace(&mut has_run_other_job, true)
            && started.elapsed() >= background::allowance()
        {
            continue;
        }
        journal.attempts.begin(
            &job.key,
            &job.subject,
            journal.rounds,
            background::launcher_pid(),
        );
        if !is_repair {
            journal.write();
        }
        let began = Instant::now();
        let result = job.run();
        let elapsed = began.elapsed();
        let (is_noteworthy, outcome) = match result {
            Ok(has_changed_model) => (has_changed_model, Outcome::Done),
            Err(why) if !why.is_interruption() => (true, Outcome::Failed(why.full_message())),
            Err(_) if is_overdue(elapsed) => {
                (true, Outcome::Failed("It took over an hour.".to_owned()))
            }
            Err(_) => (!is_repair, Outcome::GaveWay),
        };
        journal
            .attempts
            .end(&job.key, &outcome, job.advice_hash(), elapsed);
        if is_noteworthy {
            job.log(&outcome);
            journal.add(FinishedJob {
                round: journal.rounds,
                ended_at: TrainingRecord::now(),
                seconds: elapsed.as_secs_f64(),
                subject: job.subject,
                outcome,
            });
        }
        // The launcher would cancel any further job.
        if is_overdue(elapsed) {
            return;
        }
    }
}

/// Whether a job has run for as long as the launcher lets it, which counts from just before the worker's start.
fn is_overdue(elapsed: Duration) -> bool {
    settings::trains_automatically() && elapsed.mul_f64(1.1) >= MAX_JOB_TIME
}
