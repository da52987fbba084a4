//! Picks the advice that the worker follows.
//!
//! A training starts once the statements that it would help have taken as much time as it is expected to. So one that
//! helps comes soon, and one that does not has cost no more than those statements had.

use std::hash::{Hash, Hasher};

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::Result;
use rustc_hash::FxHasher;

use super::job::{Job, Task};
use super::time_share::MAX_JOB_TIME;
use crate::functions::advice::expressions;
use crate::functions::advice::statements::{self, Estimates, Statement};
use crate::functions::advice::training::{self, Training};
use crate::pg::access::yield_to_ddl;
use crate::pg::backend::{background, guc};
use crate::store::journal::Journal;
use crate::store::persist::tables;

/// Seeking advice can scan a table. So it is sought again only once a misestimated statement's time has grown by this
/// factor, or after this many rounds.
const GROWTH: f64 = 1.25;
const MAX_ROUNDS_BETWEEN: u64 = 64;
/// No training takes less than this.
const MIN_SECONDS: f64 = 0.05;
/// A table that is locked for longer gets no advice this time.
const LOCK_TIMEOUT: &str = "20ms";
const PUBLISHED: &str = "the worker trains nothing, since a publication includes monom's tables and a subscriber may lack them; \
    train one table yourself once the subscribers have them";

/// Returns the trainings that are worth their time, the most valuable first. The worker is a superuser here, and so
/// sees every role's statements.
pub fn jobs(journal: &mut Journal) -> Result<Vec<Job>> {
    let statements = statements::watched();
    let misestimated = || {
        statements
            .iter()
            .filter(|it| matches!(it.estimates, Estimates::Bad(_)))
    };
    let fingerprint = fingerprint(misestimated());
    if misestimated()
        .filter_map(|it| it.weight.seconds)
        .sum::<f64>()
        < MIN_SECONDS
    {
        journal.attempts.retain(|key| !Job::is_training(key));
        return Ok(Vec::new());
    }
    if tables::trained_relations()?.is_empty() && tables::are_published()? {
        journal.obstacle = Some(PUBLISHED.to_owned());
        return Ok(Vec::new());
    }
    if fingerprint == journal.advised_statements && journal.rounds < journal.next_advice_round {
        return Ok(Vec::new());
    }
    // These stand if seeking advice fails, so that it is not tried again at once.
    (journal.advised_statements, journal.next_advice_round) =
        (fingerprint, journal.rounds + MAX_ROUNDS_BETWEEN);
    background::report_activity("monom: seeking advice");
    let settings = [READ_SETTINGS, &[("lock_timeout", LOCK_TIMEOUT)]].concat();
    let trainings =
        yield_to_ddl::run(|| guc::with_settings(&settings, || worthwhile(&statements)))?;
    // The owner, who trains, may not see the statements that the expressions come from.
    expressions::remember(&statements);
    let jobs = Vec::from_iter(trainings.into_iter().map(Task::Train).filter_map(Job::new));
    journal
        .attempts
        .retain(|key| !Job::is_training(key) || jobs.iter().any(|job| job.key == key));
    let due = jobs.iter().map(|job| journal.attempts.due_round(&job.key));
    journal.next_advice_round = due.fold(journal.next_advice_round, u64::min);
    Ok(jobs)
}

fn worthwhile(statements: &[Statement]) -> Result<Vec<Training>> {
    let mut trainings = Vec::new();
    for mut training in training::find(statements)? {
        training.spare_users_models()?;
        let seconds = training.expected_seconds()?;
        if !training.tables().is_empty()
            && training.weight.seconds >= Some(seconds)
            && seconds < MAX_JOB_TIME.as_secs_f64()
        {
            trainings.push(training);
        }
    }
    trainings.sort_by(|left, right| right.weight.order(left.weight));
    Ok(trainings)
}

fn fingerprint<'a>(statements: impl Iterator<Item = &'a Statement>) -> u64 {
    let mut hasher = FxHasher::default();
    for statement in statements {
        let step = statement
            .weight
            .seconds
            .map(|seconds| seconds.max(MIN_SECONDS).log(GROWTH).floor() as i32);
        (statement.key, step).hash(&mut hasher);
    }
    hasher.finish()
}
