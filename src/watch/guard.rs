//! The guard, which decides from a statement's recent executions whether monom's plan is clearly slower.
//!
//! Each execution is compared with the time that the other estimator's executions predict for it. No plan is ever run
//! just to try it.

use serde::{Deserialize, Serialize};

use super::ring::Ring;

/// An execution is slower if it takes this many times as long as expected, plus the margin.
const SLOWER_RATIO: f32 = 1.75;
const MARGIN_MS: f32 = 1.0;
/// A time that is predicted from executions with other constants is less sure, so it is multiplied by this.
const OTHER_CONSTANTS_RATIO: f32 = 2.0;
/// The time allowed for each selected row, if the other estimator's executions were too quick to have rows counted.
const MS_PER_ROW: f32 = 0.01;
/// A decision takes this many strikes in the last eight comparisons. A slower execution is one, or two if cancelled.
const STRIKES: u8 = 3;

/// Where a plan's row estimates came from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Estimator {
    Postgres,
    /// At least one estimate came from a model.
    Learned,
    /// At least one estimate had a correction.
    Corrected,
}

/// What the guard knows of one execution.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Timing {
    /// The time that it worked, without its waits for locks, the disk and a CPU.
    pub ms: f32,
    /// The plan's fingerprint.
    pub plan: u32,
    /// A hash of the literals and the parameters.
    pub constants: u32,
    /// The rows of FROM and WHERE, if they were counted.
    pub rows: Option<f32>,
    /// Whether a cancel or a timeout ended the execution, so that `ms` is only a lower bound.
    #[serde(rename = "is_cut_short")]
    pub is_cancelled: bool,
}

/// The mean time of the slower executions that led to a decision, and the mean expected of the other estimator.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    pub ms: f32,
    pub expected_ms: f32,
    pub has_timeout: bool,
}

/// Whose estimates a statement gets. Between trainings the state only moves down this list, so it cannot flap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum GuardState {
    #[default]
    Trusted,
    /// monom's plan was slower, so the statement gets PostgreSQL's estimates.
    #[serde(rename = "Returned")]
    Reverted(Evidence),
    /// PostgreSQL's plan was then slower still, as after the data has grown, so monom gets a second chance.
    Reinstated(Evidence),
    #[serde(rename = "ReturnedForGood")]
    RevertedForGood(Evidence),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Decision {
    /// The state that the guard has moved to, if it has moved.
    pub new_state: Option<GuardState>,
    /// The evidence for dropping the statement's corrections, if they are to go.
    pub against_corrections: Option<Evidence>,
}

/// One execution beside the time expected of the other estimator.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Comparison {
    ms: f32,
    expected_ms: f32,
    /// The time lost. It is negative for a gain, and zero if the comparison is too unsure to tell.
    loss_ms: f32,
    strikes: u8,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Guard {
    /// The latest executions, indexed by estimator.
    #[serde(rename = "samples")]
    timings: [Ring<Timing>; 3],
    /// The latest comparisons since the last decision.
    comparisons: Ring<Comparison>,
    #[serde(rename = "standing")]
    pub state: GuardState,
}

impl GuardState {
    pub fn is_reverted(self) -> bool {
        matches!(self, Self::Reverted(_) | Self::RevertedForGood(_))
    }
}

impl Guard {
    /// Records an execution, compares it with the fastest rival estimator, and decides if there is enough evidence.
    /// A slower corrected plan loses its corrections, and is reverted too only if the models alone were also slower.
    pub fn add(&mut self, estimator: Estimator, run: Timing) -> Decision {
        use Estimator::{Corrected, Learned, Postgres};
        let rivals: &[Estimator] = match (estimator, self.state) {
            (Postgres, GuardState::Reverted(_)) => &[Learned],
            (_, state) if state.is_reverted() => &[],
            (Postgres, _) => &[],
            (Learned, _) => &[Postgres],
            (Corrected, _) => &[Postgres, Learned],
        };
        self.timings[estimator as usize].add(run);
        if rivals.is_empty() {
            return Decision::default();
        }
        let expected = rivals.iter().filter_map(|&rival| self.expected(rival, run));
        let fastest = expected.min_by(|a, b| a.max_ms().total_cmp(&b.max_ms()));
        let comparison = Comparison::new(run, fastest);
        self.comparisons.add(comparison);
        let Some(evidence) = self.evidence().filter(|_| comparison.strikes > 0) else {
            return Decision::default();
        };
        self.comparisons = Ring::default();
        let is_corrected = estimator == Corrected;
        let new_state = (!is_corrected || self.is_slower_uncorrected()).then(|| {
            self.state = match self.state {
                GuardState::Trusted => GuardState::Reverted(evidence),
                GuardState::Reverted(_) => GuardState::Reinstated(evidence),
                _ => GuardState::RevertedForGood(evidence),
            };
            self.state
        });
        Decision {
            new_state,
            against_corrections: is_corrected.then_some(evidence),
        }
    }

    /// Whether a recent execution was slower, which makes the rows of the next ones worth counting.
    pub fn is_suspicious(&self) -> bool {
        self.comparisons.iter().any(|run| run.strikes > 0)
    }

    /// Forgets the verdict after a training. The timings stay, since PostgreSQL's are still valid.
    pub fn start_again(&mut self) {
        (self.comparisons, self.state) = Default::default();
    }

    /// Returns the evidence if there are enough strikes, and the slower executions lost more than the others gained.
    fn evidence(&self) -> Option<Evidence> {
        let all = self.comparisons.iter();
        let slower = all.clone().filter(|run| run.strikes > 0);
        let strikes: u8 = slower.clone().map(|run| run.strikes).sum();
        let mean = |of: fn(Comparison) -> f32| {
            slower.clone().map(of).sum::<f32>() / slower.clone().count() as f32
        };
        let is_net_loss = || all.map(|run| run.loss_ms).sum::<f32>() > 0.0;
        (strikes >= STRIKES && is_net_loss()).then(|| Evidence {
            ms: mean(|run| run.ms),
            expected_ms: mean(|run| run.expected_ms),
            has_timeout: slower.clone().any(|run| run.strikes > 1),
        })
    }

    /// Whether the last two executions with the models alone were slower than PostgreSQL's too.
    fn is_slower_uncorrected(&self) -> bool {
        let runs = self.timings[Estimator::Learned as usize].iter().take(2);
        let is_slower = |&run: &Timing| {
            Comparison::new(run, self.expected(Estimator::Postgres, run)).strikes > 0
        };
        runs.filter(is_slower).count() == 2
    }

    /// Predicts the rival's time for an execution: the median of its executions with the same constants, or else the
    /// upper quartile of all, each scaled up if it selected fewer rows. Returns `None` if the rival has no executions,
    /// has chosen this very plan too, or tends to time out.
    fn expected(&self, rival: Estimator, run: Timing) -> Option<Expected> {
        let all = self.timings[rival as usize].iter();
        let has_same_constants = all.clone().any(|other| other.constants == run.constants);
        let others = all.filter(|other| !has_same_constants || other.constants == run.constants);
        if others.clone().any(|other| other.plan == run.plan) {
            return None;
        }
        let scaled = |other: Timing| match (other.rows, run.rows) {
            _ if other.is_cancelled => f32::INFINITY,
            (Some(theirs), Some(ours)) => other.ms * (ours / theirs.max(1.0)).max(1.0),
            (None, Some(ours)) if !has_same_constants => other.ms + MS_PER_ROW * ours,
            _ => other.ms,
        };
        let times = others.map(scaled);
        let count = times.clone().count();
        let rank = match has_same_constants {
            true => count.div_ceil(2),
            false => (3 * count).div_ceil(4),
        };
        let reaches_rank = |&ms: &f32| times.clone().filter(|&other| other <= ms).count() >= rank;
        let ms = times.clone().filter(reaches_rank).reduce(f32::min)?;
        ms.is_finite().then_some(Expected {
            ms,
            has_same_constants,
        })
    }
}

/// The time that another estimator's plan would have taken.
#[derive(Clone, Copy)]
struct Expected {
    ms: f32,
    /// Whether the prediction is from executions with the same constants.
    has_same_constants: bool,
}

impl Expected {
    fn max_ms(self) -> f32 {
        match self.has_same_constants {
            true => self.ms,
            false => OTHER_CONSTANTS_RATIO * self.ms,
        }
    }
}

impl Comparison {
    /// With no prediction, the comparison is neutral, and only pushes an older one out of the ring.
    fn new(run: Timing, expected: Option<Expected>) -> Self {
        let Some(expected) = expected else {
            return Self::default();
        };
        let strikes = match run.is_cancelled {
            true => 2 * u8::from(run.ms > expected.max_ms() + MARGIN_MS),
            false => u8::from(run.ms > SLOWER_RATIO * expected.max_ms() + MARGIN_MS),
        };
        let is_sure = strikes > 0 || (expected.has_same_constants && !run.is_cancelled);
        Self {
            ms: run.ms,
            expected_ms: expected.ms,
            loss_ms: if is_sure { run.ms - expected.ms } else { 0.0 },
            strikes,
        }
    }
}

#[cfg(test)]
mod tests;
