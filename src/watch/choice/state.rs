//! Whether a statement's candidate plan is made at all. That costs planning time, which its gains have to repay.
//!
//! One balance decides. While the candidate is preferred, it is the gains less the extra planning time, and the
//! statement is handed back to the baseline when it runs out. From then on it collects a small part of the statement's
//! time, which is spent on trying the candidate again.

use serde::{Deserialize, Serialize};

use super::Run;
use super::class::Evidence;

/// A trial lasts at least this many calls, unless the candidate's plan is found slower.
const MIN_TRIAL_CALLS: u32 = 8;
/// What measuring and classifying a call costs.
const MEASURING_MS: f64 = 0.003;
/// A candidate that is faster for some class may lose this much while it waits for the next such call. That is twice as
/// much in its first trial.
const ALLOWANCE_MS: f64 = 10.0;
/// The balance holds at most this many of the best class's gains, so that old gains do not hide a lasting loss.
const MAX_SAVED_GAINS: f64 = 16.0;
/// Retries may cost this fraction of a statement's time. It halves after each that fails, down to a sixteenth.
const FRACTION_FOR_RETRIES: f64 = 0.01;
const MAX_HALVINGS: u8 = 4;
/// Outliers after this many all pay the same part of their time, and no longer cancel what retries have overspent.
const MAX_OUTLIERS: u16 = 30;
/// What a failed planning is charged, to put off the next retry.
const DEBT_FOR_ERROR_MS: f64 = 100.0;
/// The least that is saved up for a retry.
const MIN_RETRY_MS: f64 = 1.0;
/// A retry must gain four times as much as the last one that succeeded, up to four to this power.
const MAX_REVERSALS: u8 = 5;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum State {
    #[default]
    Untried,
    /// Calls run the candidate's plan, except in classes where it is slower.
    Preferred,
    /// Only the baseline's plan is made.
    HandedBack(Reason),
    /// Both plans are made, and the candidate's runs only where it differs and may be faster.
    Retrying(Reason),
}

/// Why a statement was handed back to the baseline.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Reason {
    /// No model or correction applied.
    NoEstimates,
    SamePlan,
    /// The candidate's plans did not repay their planning time.
    NoGain,
    Slower(Evidence),
}

/// What a choice's classes say about the gains to expect.
#[derive(Clone, Copy)]
pub struct Prospects {
    /// The gain of one call in the class that gains most, if any clearly gains.
    pub best_gain_ms: Option<f32>,
    /// The likely gain of the runs that have yet to be compared.
    pub unproven_gain_ms: f32,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Account {
    balance_ms: f64,
    /// The net gain of the current retry.
    retry_gain_ms: f64,
    /// The calls of the current trial.
    calls: u32,
    /// The time of a recent planning with the candidate.
    planning_ms: f32,
    failed_retries: u8,
    outliers: u16,
    /// The outliers for which the candidate was made, and had nothing better.
    examined_outliers: u8,
    /// The retries that have succeeded.
    reversals: u8,
}

impl State {
    pub fn makes_candidate(self) -> bool {
        !matches!(self, Self::HandedBack(_))
    }

    pub fn is_on_trial_or_preferred(self) -> bool {
        matches!(self, Self::Preferred | Self::Retrying(_))
    }

    pub fn is_retrying(self) -> bool {
        matches!(self, Self::Retrying(_))
    }

    /// Returns why the statement was handed back, or `None` if it was not, or a retry has since succeeded.
    pub fn reason(self) -> Option<Reason> {
        match self {
            Self::Untried | Self::Preferred => None,
            Self::HandedBack(reason) | Self::Retrying(reason) => Some(reason),
        }
    }
}

impl Account {
    /// Returns what a retry is expected to cost.
    fn retry_ms(&self) -> f64 {
        (f64::from(MIN_TRIAL_CALLS) * f64::from(self.planning_ms)).max(MIN_RETRY_MS)
    }

    fn fraction_for_retries(&self) -> f64 {
        FRACTION_FOR_RETRIES / f64::from(1 << self.failed_retries)
    }

    /// Records a call for which the candidate's plan was made, and returns the new state. `reason` is the one to give
    /// if the statement is handed back.
    pub fn add(
        &mut self,
        state: State,
        run: Run,
        gain_ms: f32,
        prospects: Prospects,
        reason: Reason,
    ) -> State {
        if run.planning_ms > 0.0 {
            self.planning_ms += (run.planning_ms - self.planning_ms) / 4.0;
        }
        self.calls = self.calls.saturating_add(1);
        let net_ms = f64::from(gain_ms - run.overhead_ms) - MEASURING_MS;
        let free_fraction = match state {
            State::Retrying(_) => self.fraction_for_retries(),
            _ => 0.0,
        };
        let best_gain_ms = prospects.best_gain_ms.map(f64::from);
        let max_ms = (MAX_SAVED_GAINS * best_gain_ms.unwrap_or(0.0))
            .max(ALLOWANCE_MS.max(self.retry_ms()))
            .max(self.balance_ms);
        self.balance_ms =
            (self.balance_ms + net_ms + free_fraction * f64::from(run.ms)).min(max_ms);
        match state {
            State::HandedBack(_) => state,
            State::Retrying(reason) => {
                let baseline_ms = best_gain_ms.map(|gain_ms| gain_ms + f64::from(run.ms));
                self.judge_retry(reason, net_ms, baseline_ms)
            }
            State::Untried | State::Preferred => {
                let allowances = if self.reversals == 0 { 2.0 } else { 1.0 };
                let unproven_gain_ms = f64::from(prospects.unproven_gain_ms)
                    + best_gain_ms.map_or(0.0, |_| allowances * ALLOWANCE_MS);
                match self.calls < MIN_TRIAL_CALLS || self.balance_ms + unproven_gain_ms > 0.0 {
                    true => State::Preferred,
                    false => self.hand_back(state, reason),
                }
            }
        }
    }

    /// A retry succeeds once it has gained as much as a call of the baseline's plan takes, if any class clearly gains.
    fn judge_retry(&mut self, reason: Reason, net_ms: f64, baseline_ms: Option<f64>) -> State {
        self.retry_gain_ms = (self.retry_gain_ms + net_ms).max(0.0);
        let needed_ms =
            baseline_ms.map(|ms| ms.max(self.retry_ms()) * 4_f64.powi(self.reversals.into()));
        if needed_ms.is_some_and(|ms| self.retry_gain_ms >= ms) {
            self.reversals = (self.reversals + 1).min(MAX_REVERSALS);
            (self.calls, self.failed_retries) = (0, 0);
            State::Preferred
        } else if self.balance_ms > 0.0 {
            State::Retrying(reason)
        } else {
            self.hand_back(State::Retrying(reason), reason)
        }
    }

    /// Ends a trial or a retry. What a retry has overspent delays the next one.
    pub fn hand_back(&mut self, state: State, reason: Reason) -> State {
        self.retry_gain_ms = 0.0;
        self.balance_ms = match state.is_retrying() {
            true => self.balance_ms.min(0.0),
            false => 0.0,
        };
        self.failed_retries =
            (self.failed_retries + u8::from(state.is_retrying())).min(MAX_HALVINGS);
        State::HandedBack(reason)
    }

    pub fn give_up(&mut self) -> State {
        (self.failed_retries, self.examined_outliers) = (MAX_HALVINGS, MAX_HALVINGS);
        (self.outliers, self.balance_ms) = (MAX_OUTLIERS, -DEBT_FOR_ERROR_MS);
        State::HandedBack(Reason::NoGain)
    }

    /// Returns the state after a call for which the candidate's plan is slower, if it is faster for none.
    pub fn found_slower(&mut self, state: State, evidence: Evidence) -> State {
        let reason = Reason::Slower(evidence);
        match state {
            State::Retrying(_) => State::Retrying(reason),
            State::HandedBack(_) => State::HandedBack(reason),
            State::Untried | State::Preferred => self.hand_back(state, reason),
        }
    }

    /// Records time that was left to the baseline, and starts a trial or a retry once one is paid for.
    pub fn add_baseline_time(&mut self, state: State, ms: f32) -> State {
        if !matches!(state, State::Untried | State::HandedBack(_)) {
            return state;
        }
        self.balance_ms += self.fraction_for_retries() * f64::from(ms);
        match state {
            _ if self.balance_ms < self.retry_ms() => state,
            State::HandedBack(reason) => State::Retrying(reason),
            _ => State::Preferred,
        }
    }

    /// An outlier under the baseline's plan may be what the candidate would save, so it pays for a retry. Each pays a
    /// smaller part of its time than the last, since outliers may also be just the largest tenant's calls. One that
    /// `is_examined` shows that they are, and halves what later ones pay.
    pub fn add_outlier(&mut self, state: State, ms: f32, is_examined: bool) {
        if is_examined {
            self.examined_outliers = (self.examined_outliers + 1).min(MAX_HALVINGS);
        } else if state != State::Preferred {
            self.outliers = (self.outliers + 1).min(MAX_OUTLIERS);
            let divisor = (3 + u32::from(self.outliers)) << self.examined_outliers;
            // It also cancels what retries have overspent, if that is less than its own time.
            let is_forgiven =
                self.outliers < MAX_OUTLIERS && (-f64::from(ms)..0.0).contains(&self.balance_ms);
            self.balance_ms =
                f64::from(!is_forgiven) * self.balance_ms + f64::from(ms) / f64::from(divisor);
        }
    }
}
