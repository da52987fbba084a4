//! The words in which `monom_queries` and the log say what watching has changed for a statement, and why.

use super::corrections::Ban;
use super::guard::{Decision, Evidence, GuardState};
use super::history::History;

const MAX_LOGGED_CHARACTERS: usize = 400;

/// Returns a statement's `reason` in `monom_queries`, or `None` if watching has changed nothing.
pub fn of(history: &History) -> Option<String> {
    let of_corrections = match history.corrections.ban {
        _ if history.guard.state.is_reverted() => None,
        Some(ban) => Some(of_ban(ban)),
        None => history.corrections.are_in_use().then(|| {
            "a size that no model sees is corrected by a factor from earlier runs".to_owned()
        }),
    };
    let reasons = of_state(history.guard.state).into_iter();
    reasons
        .chain(of_corrections)
        .reduce(|first, second| format!("{first}; {second}"))
}

/// Returns the reason for a decision of the guard, or `None` if it changes nothing.
pub(super) fn of_decision(decision: Decision) -> Option<String> {
    let ban = decision.against_corrections.map(Ban::Slower);
    decision.new_state.and_then(of_state).or(ban.map(of_ban))
}

/// Returns a line for the log. It is all ASCII, since text cannot be converted while a transaction aborts.
pub(super) fn log_line(query_id: u64, reason: &str, text: &str) -> String {
    let text: String = text.chars().take(MAX_LOGGED_CHARACTERS).collect();
    let text = text.replace(|character| !matches!(character, ' '..='~'), "?");
    format!("monom: query {}: {reason}: {text}", query_id as i64)
}

fn of_state(state: GuardState) -> Option<String> {
    let (what, evidence) = match state {
        GuardState::Trusted => return None,
        GuardState::Reverted(evidence) | GuardState::RevertedForGood(evidence) => (
            "returned to PostgreSQL's estimates until its tables are trained again, since monom's",
            evidence,
        ),
        GuardState::Reinstated(evidence) => (
            "given monom's estimates again, since PostgreSQL's",
            evidence,
        ),
    };
    Some(format!("{what} plan {}", was_slower(evidence)))
}

fn of_ban(ban: Ban) -> String {
    let why = match ban {
        Ban::Slower(evidence) => format!("the plan with them {}", was_slower(evidence)),
        Ban::Erratic => "they differ from run to run".to_owned(),
    };
    format!("remembered sizes were dropped, since {why}")
}

fn was_slower(evidence: Evidence) -> String {
    let how = match evidence.has_timeout {
        true => "was slower and met a timeout or a cancel",
        false => "was slower",
    };
    let (ms, expected) = (evidence.ms, evidence.expected_ms);
    format!("{how} ({ms:.1} ms of work against {expected:.1} ms)")
}
