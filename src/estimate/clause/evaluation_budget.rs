//! The time that a scan may spend on trying its clauses.

use std::time::Duration;

/// The processor time that one scan's trials may take together.
const MOST_TIME: Duration = Duration::from_millis(40);

/// What is left of a scan's time for trials.
pub struct EvaluationBudget(pub Duration);

impl Default for EvaluationBudget {
    fn default() -> Self {
        Self(MOST_TIME)
    }
}
