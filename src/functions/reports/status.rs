//! The view `monom_status`, and the list of the worker's latest jobs that the report shows.

use std::sync::atomic::Ordering::Relaxed;

use monom_pipeline::error::Result;
use serde_json::json;

use super::queries::why_not_watching;
use crate::functions::common::result_row::rounded_to;
use crate::functions::training::refresh::needs_training;
use crate::pg::backend::{privileges, session, shared_memory};
use crate::pg::fmgr::{Call, Reply};
use crate::settings;
use crate::store::journal::{FinishedJob, Journal, Outcome, Subject};
use crate::store::persist::tables;
use crate::watch::statements;

/// Returns the one row of `monom_status`. Its totals cover every role's statements and models.
pub fn status(_: &Call) -> Result<Reply> {
    statements::check_all_for_changes();
    let (journal, watched) = (Journal::read(), statements::of_database());
    let histories = || watched.iter().map(|statement| &statement.history);
    let models = tables::trained_relations()?
        .into_iter()
        .inspect(|_| session::check_for_interrupts());
    let stale_models = models.filter(|&table| needs_training(table)).count();
    let saved_ms = histories()
        .filter_map(|history| history.saved_ms())
        .fold(0.0, |sum, ms| sum + ms);
    Ok(Reply::Rows(vec![json!({
        "saved_ms": rounded_to(saved_ms, 3),
        "statements_improved": histories().filter(|history| history.is_improved()).count(),
        "statements_reverted": histories().filter(|history| history.is_reverted()).count(),
        "stale_models": stale_models,
        "last_round": journal.last_round,
        "problem": problem(&journal, stale_models),
        "first_round": journal.first_round,
        "rounds": journal.rounds,
        "worker_seconds": journal.seconds,
    })]))
}

/// Returns all that needs a person's attention.
fn problem(journal: &Journal, stale_models: usize) -> Option<String> {
    let mut problems = Vec::from_iter(why_not_watching().map(str::to_owned));
    let counters = shared_memory::counters().filter(|_| settings::round_interval().is_some());
    match counters {
        // The primary refreshes a standby's models.
        _ if session::is_standby() => {}
        Some(counters) if counters.lacks_worker_slot.load(Relaxed) => {
            problems.push("the worker cannot start: increase max_worker_processes".to_owned());
        }
        Some(_) => {
            problems.extend(journal.obstacle.clone());
            problems.extend(journal.attempts.errors().map(failure).take(3));
        }
        None if stale_models > 0 => {
            problems.push(
                "some models are stale, and no worker refreshes them: CALL monom_refresh()"
                    .to_owned(),
            );
        }
        None => {}
    }
    problems.dedup();
    problems
        .into_iter()
        .reduce(|first, second| format!("{first}; {second}"))
}

fn failure((subject, why): (&Subject, &str)) -> String {
    let tables = if may_see_tables(subject) {
        &subject.tables
    } else {
        "a table"
    };
    let why = if subject.is_own() {
        why.trim_end_matches('.')
    } else {
        "the server's log says why"
    };
    format!(
        "the worker could not {} the model of {tables}: {why}",
        subject.action
    )
}

/// Whether the user may know which tables a job was for, which says something of other roles' statements.
fn may_see_tables(subject: &Subject) -> bool {
    subject.is_own() || privileges::reads_all_statistics(privileges::current_user())
}

/// Implements `monom_internal.list_jobs`.
pub fn jobs(_: &Call) -> Result<Reply> {
    let row = |job: &FinishedJob| {
        let (outcome, error) = match &job.outcome {
            Outcome::Done => ("done", None),
            Outcome::GaveWay => ("gave way", None),
            Outcome::Failed(why) => ("failed", job.subject.is_own().then_some(why)),
        };
        json!({
            "round": job.round,
            "ended_at": job.ended_at,
            "seconds": job.seconds,
            "action": job.subject.action,
            "tables": job.subject.tables,
            "outcome": outcome,
            "error": error,
        })
    };
    let jobs = Journal::read().jobs;
    Ok(Reply::Rows(
        jobs.iter()
            .filter(|job| may_see_tables(&job.subject))
            .map(row)
            .collect(),
    ))
}
