//! The words in which `monom_queries` and the log say what watching has changed for a statement, and why.

use super::choice::class::{Evidence, Ranking};
use super::choice::{Choice, Reason, State};
use super::corrections::Ban;
use super::history::History;
use crate::store::persist::pins::Pin;

const MAX_LOGGED_CHARACTERS: usize = 400;

/// Returns a statement's `reason` in `monom_queries`, or `None` if watching has changed nothing.
pub fn of(history: &History) -> Option<String> {
    let is_corrected = history.corrections.are_in_use() && history.models.state.reason().is_none();
    let corrected = || "row estimates are corrected by factors from earlier runs".to_owned();
    let of_estimator = match history.pin {
        Some(Pin::Postgres) => return Some("pinned to PostgreSQL's estimates".to_owned()),
        Some(Pin::Monom) => Some("pinned to monom's estimates".to_owned()),
        None => of_models(&history.models).filter(|_| history.model_versions.has_model()),
    };
    let reasons = [
        of_estimator,
        history.corrections.ban.map(of_ban),
        is_corrected.then(corrected),
        of_custom_plans(&history.custom),
    ];
    reasons
        .into_iter()
        .flatten()
        .reduce(|first, second| format!("{first}; {second}"))
}

/// Returns a line for the log. It is all ASCII, since text cannot be converted while a transaction aborts.
pub(super) fn log_line(query_id: u64, reason: &str, text: &str) -> String {
    let text: String = text.chars().take(MAX_LOGGED_CHARACTERS).collect();
    let text = text.replace(|character| !matches!(character, ' '..='~'), "?");
    format!("monom: query {}: {reason}: {text}", query_id as i64)
}

fn of_models(choice: &Choice) -> Option<String> {
    const RETURNED: &str = "returned to PostgreSQL's estimates";
    Some(match choice.state.reason() {
        Some(Reason::NoEstimates) => return None,
        Some(Reason::SamePlan) => {
            "left to PostgreSQL, since monom's estimates give the same plan".to_owned()
        }
        Some(Reason::NoGain) => {
            "left to PostgreSQL, since monom's plans save less than their planning costs".to_owned()
        }
        Some(Reason::Slower(evidence)) => {
            format!("{RETURNED}, since monom's plan {}", was_slower(evidence))
        }
        None => {
            let evidence = choice.best_evidence(Ranking::Slower)?;
            format!(
                "{RETURNED} wherever monom's give a plan that {}",
                was_slower(evidence)
            )
        }
    })
}

fn of_custom_plans(choice: &Choice) -> Option<String> {
    let evidence = choice.best_evidence(Ranking::Faster);
    let Evidence {
        ms, expected_ms, ..
    } = evidence.filter(|_| choice.state == State::Preferred)?;
    Some(format!(
        "planned for each set of values, since the generic plan was slower ({expected_ms:.1} ms of work against {ms:.1} ms)"
    ))
}

fn of_ban(ban: Ban) -> String {
    let why = match ban {
        Ban::Slower(evidence) => format!("the plan with them {}", was_slower(evidence)),
        Ban::Erratic => "they differ from run to run".to_owned(),
    };
    format!("the latest corrections were dropped, since {why}")
}

fn was_slower(evidence: Evidence) -> String {
    if evidence.has_failed {
        return "ran out of memory or disk".to_owned();
    }
    let how = match evidence.has_timeout {
        true => "was slower and met a timeout or a cancel",
        false => "was slower",
    };
    let (ms, expected) = (evidence.ms, evidence.expected_ms);
    format!("{how} ({ms:.1} ms of work against {expected:.1} ms)")
}
