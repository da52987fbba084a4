//! Why a shape gets the estimates that it does, in words.

use super::corrections::Ban;
use super::guard::{Decision, Evidence, GuardState};
use super::history::History;

/// The log gets this many characters of a statement.
const LOGGED_CHARACTERS: usize = 400;

/// `None` if watching has changed nothing.
pub fn of(record: &History) -> Option<String> {
    let of_factors = match record.corrections.ban {
        _ if record.guard.state.is_reverted() => None,
        Some(Ban::Slower(evidence)) => Some(against_factors(evidence)),
        Some(Ban::Erratic) => {
            Some("remembered sizes were dropped, since they differ from run to run".to_owned())
        }
        None => record.corrections.are_in_use().then(|| {
            "a size that no model sees is corrected by a factor from earlier runs".to_owned()
        }),
    };
    let reasons = [of_standing(record.guard.state), of_factors];
    let reasons: Vec<_> = reasons.into_iter().flatten().collect();
    (!reasons.is_empty()).then(|| reasons.join("; "))
}

/// All in ASCII, since text cannot be converted while a transaction aborts.
pub(super) fn for_log(decision: Decision, query_id: u64, text: &str) -> String {
    let of_standing = decision.new_state.and_then(of_standing);
    let reason = of_standing.or(decision.against_corrections.map(against_factors));
    let printable = |letter: char| match letter {
        ' '..='~' => letter,
        _ => '?',
    };
    let text: String = text
        .chars()
        .take(LOGGED_CHARACTERS)
        .map(printable)
        .collect();
    format!(
        "monom: query {}: {}: {text}",
        query_id as i64,
        reason.unwrap_or_default()
    )
}

fn of_standing(standing: GuardState) -> Option<String> {
    match standing {
        GuardState::Trusted => None,
        GuardState::Reverted(evidence) | GuardState::RevertedForGood(evidence) => Some(format!(
            "returned to PostgreSQL's estimates until its tables are trained again, since monom's plan {}",
            slower(evidence)
        )),
        GuardState::Reinstated(evidence) => Some(format!(
            "given monom's estimates again, since PostgreSQL's plan {}",
            slower(evidence)
        )),
    }
}

fn against_factors(evidence: Evidence) -> String {
    format!(
        "remembered sizes were dropped, since the plan with them {}",
        slower(evidence)
    )
}

fn slower(evidence: Evidence) -> String {
    let how = match evidence.has_timeout {
        true => "was slower and met a timeout or a cancel",
        false => "was slower",
    };
    format!(
        "{how} ({:.1} ms of work against {:.1} ms)",
        evidence.ms, evidence.expected_ms
    )
}
