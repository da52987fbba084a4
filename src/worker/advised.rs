//! Picks the advice that the worker follows: each training whose statements have taken as long as it will.
//!
//! So a training that gains nothing at most doubles those statements' time so far, and one that helps comes soon.

use std::hash::{Hash, Hasher};

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::Result;
use rustc_hash::FxHasher;

use super::job::{Job, Task};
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
    let is_known =
        fingerprint == journal.advised_statements && journal.rounds < journal.next_advice_round;
    if is_known {
        return Ok(Vec::new());
    }
    let mut trainings = Vec::new();
    if misestimated()
        .filter_map(|it| it.weight.seconds)
        .sum::<f64>()
        >= MIN_SECONDS
    {
        background::report_activity("monom: seeking advice");
        trainings =
            yield_to_ddl::run(|| guc::with_settings(READ_SETTINGS, || worthwhile(&statements)))?;
    }
    if !trainings.is_empty() && tables::trained_relations()?.is_empty() && tables::are_published()?
    {
        journal.obstacle = Some(PUBLISHED.to_owned());
        return Ok(Vec::new());
    }
    // The owner, who trains, may not see the statements that the expressions come from.
    expressions::remember(&statements);
    let jobs = Vec::from_iter(trainings.into_iter().map(Task::Train).filter_map(Job::new));
    journal
        .attempts
        .retain(|key| !Job::is_training(key) || jobs.iter().any(|job| job.key == key));
    let due = jobs.iter().map(|job| journal.attempts.due_round(&job.key));
    journal.next_advice_round = due.fold(journal.rounds + MAX_ROUNDS_BETWEEN, u64::min);
    journal.advised_statements = fingerprint;
    Ok(jobs)
}

fn worthwhile(statements: &[Statement]) -> Result<Vec<Training>> {
    let mut trainings = Vec::new();
    for training in training::find(statements)? {
        if training.weight.seconds >= Some(training.expected_seconds()?) {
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
