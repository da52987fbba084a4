//! Deciding from a shape's recorded runs whether our plan is clearly slower than PostgreSQL's.
//!
//! Each run is compared with what the other estimator's runs would lead one to expect of it. No plan is
//! ever run just to try it.

use serde::{Deserialize, Serialize};

use super::ring::Ring;

/// A run is slower if it takes this many times as long as expected, and the margin more.
const SLOWER: f32 = 1.75;
const MARGIN_MS: f32 = 1.0;
/// Runs with other constants say less, so more is allowed for.
const DOUBT: f32 = 2.0;
/// What each selected row may add, where the other estimator's runs were too quick to be counted.
const MS_PER_ROW: f32 = 0.01;
/// It takes this many slower runs among the recent ones, of which a timeout counts as two. They
/// must also have lost more time than the others gained.
const STRIKES: u8 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Estimator {
    Postgres,
    /// A model had a say.
    Learned,
    /// A remembered factor had.
    Corrected,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Timing {
    /// The time that it worked, without its waits for locks, the disk and a processor.
    pub ms: f32,
    /// Hashes.
    pub plan: u32,
    pub constants: u32,
    /// Those of its FROM and WHERE, if they were counted.
    pub rows: Option<f32>,
    /// It was cancelled, and would have taken longer.
    pub is_cut_short: bool,
}

/// The mean times of the runs that led to a decision, and those expected of the other estimator.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Evidence {
    pub ms: f32,
    pub expected_ms: f32,
    pub has_timeout: bool,
}

/// Since the shape's tables were last trained. It only ever moves down this list, so it cannot flap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum GuardState {
    #[default]
    Trusted,
    #[serde(rename = "Returned")]
    Reverted(Evidence),
    /// PostgreSQL's plan was then slower still, as after the data has grown.
    Reinstated(Evidence),
    #[serde(rename = "ReturnedForGood")]
    RevertedForGood(Evidence),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Decision {
    /// The new one, if it has changed.
    pub new_state: Option<GuardState>,
    /// Why the shape's factors are to go, if they are.
    pub against_corrections: Option<Evidence>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Comparison {
    ms: f32,
    expected_ms: f32,
    /// Negative for a gain, and zero where that is in doubt.
    loss_ms: f32,
    strikes: u8,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Guard {
    /// By estimator.
    samples: [Ring<Timing>; 3],
    /// Of the runs since the last decision.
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
    pub fn add(&mut self, estimator: Estimator, run: Timing) -> Decision {
        use Estimator::{Corrected, Learned, Postgres};
        let rivals: &[Estimator] = match (estimator, self.state) {
            (Postgres, GuardState::Reverted(_)) => &[Learned],
            (_, standing) if standing.is_reverted() => &[],
            (Postgres, _) => &[],
            (Learned, _) => &[Postgres],
            (Corrected, _) => &[Postgres, Learned],
        };
        self.samples[estimator as usize].add(run);
        if rivals.is_empty() {
            return Decision::default();
        }
        let expected = rivals.iter().filter_map(|&rival| self.expected(rival, run));
        let comparison =
            Comparison::new(run, expected.min_by(|a, b| a.most().total_cmp(&b.most())));
        self.comparisons.add(comparison);
        let Some(evidence) = self.evidence().filter(|_| comparison.strikes > 0) else {
            return Decision::default();
        };
        self.comparisons = Ring::default();
        let is_corrected = estimator == Corrected;
        let standing = (!is_corrected || self.is_slower_uncorrected()).then(|| {
            self.state = match self.state {
                GuardState::Trusted => GuardState::Reverted(evidence),
                GuardState::Reverted(_) => GuardState::Reinstated(evidence),
                _ => GuardState::RevertedForGood(evidence),
            };
            self.state
        });
        Decision {
            new_state: standing,
            against_corrections: is_corrected.then_some(evidence),
        }
    }

    /// Whether some recent run was slower, so that the next ones' rows are worth counting.
    pub fn is_suspicious(&self) -> bool {
        self.comparisons.iter().any(|run| run.strikes > 0)
    }

    /// After a training. PostgreSQL's runs still hold.
    pub fn start_again(&mut self) {
        (self.comparisons, self.state) = Default::default();
    }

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

    /// Whether the last two runs by the models alone were slower than PostgreSQL's too.
    fn is_slower_uncorrected(&self) -> bool {
        let runs = self.samples[Estimator::Learned as usize].iter().take(2);
        let is_slower = |&run: &Timing| {
            Comparison::new(run, self.expected(Estimator::Postgres, run)).strikes > 0
        };
        runs.filter(is_slower).count() == 2
    }

    /// `None` if the rival has no runs, chooses this very plan too, or tends to time out.
    fn expected(&self, rival: Estimator, run: Timing) -> Option<Expected> {
        let all = self.samples[rival as usize].iter();
        let is_alike = all.clone().any(|other| other.constants == run.constants);
        let others = all.filter(|other| !is_alike || other.constants == run.constants);
        if others.clone().any(|other| other.plan == run.plan) {
            return None;
        }
        let scaled = |other: Timing| match (other.rows, run.rows) {
            _ if other.is_cut_short => f32::INFINITY,
            (Some(theirs), Some(ours)) => other.ms * (ours / theirs.max(1.0)).max(1.0),
            (None, Some(ours)) if !is_alike => other.ms + MS_PER_ROW * ours,
            _ => other.ms,
        };
        let times = others.map(scaled);
        let count = times.clone().count();
        // The median of runs with the same constants, and the upper quartile of any others.
        let rank = if is_alike {
            count.div_ceil(2)
        } else {
            (3 * count).div_ceil(4)
        };
        let reaches_rank = |&ms: &f32| times.clone().filter(|&other| other <= ms).count() >= rank;
        let ms = times.clone().filter(reaches_rank).reduce(f32::min)?;
        ms.is_finite().then_some(Expected { ms, is_alike })
    }
}

#[derive(Clone, Copy)]
struct Expected {
    ms: f32,
    /// It is from runs with the same constants.
    is_alike: bool,
}

impl Expected {
    fn most(self) -> f32 {
        if self.is_alike {
            self.ms
        } else {
            DOUBT * self.ms
        }
    }
}

impl Comparison {
    /// A run of which nothing is expected only pushes older ones out.
    fn new(run: Timing, expected: Option<Expected>) -> Self {
        let Some(expected) = expected else {
            return Self::default();
        };
        let strikes = match run.is_cut_short {
            true => 2 * u8::from(run.ms > expected.most() + MARGIN_MS),
            false => u8::from(run.ms > SLOWER * expected.most() + MARGIN_MS),
        };
        let is_sure = strikes > 0 || (expected.is_alike && !run.is_cut_short);
        Self {
            ms: run.ms,
            expected_ms: expected.ms,
            loss_ms: if is_sure { run.ms - expected.ms } else { 0.0 },
            strikes,
        }
    }
}
