//! The budget for control runs. The baseline's plan can be far slower, so they get a small part of the time saved.

use serde::{Deserialize, Serialize};

use super::Run;
use super::class::Class;

/// Control runs may lose this much before anything has been saved.
const FIRST_CREDIT_MS: f64 = 20.0;
/// They may also lose these fractions of the time saved and of the time spent.
const FRACTION_OF_GAIN: f32 = 0.05;
const FRACTION_OF_TIME: f32 = 0.01;
/// If nothing is known of the baseline's time, a control run waits until the statement has taken this long.
const MIN_SPENT_MS: f32 = 20.0;
/// A timeout of the baseline's plan is charged this many times its time, since it is a failed query.
const TIMEOUT_PENALTY: f64 = 1000.0;
/// Each control run that has not ended makes the next wait this many times as many calls.
const WAIT_FACTOR: u32 = 8;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct ControlBudget {
    /// The time that control runs may still lose, apart from [`FIRST_CREDIT_MS`].
    credit_ms: f64,
    spent_ms: f32,
    /// The control runs that are under way or met an error, since the last one that ended.
    unfinished: u8,
    calls_since_control: u32,
}

impl ControlBudget {
    /// Whether to do a control run for a class, if the baseline's plan is expected to take `expected_ms`.
    pub fn allow(&self, class: &Class, expected_ms: Option<f32>) -> bool {
        let is_affordable = match expected_ms {
            None => self.spent_ms >= MIN_SPENT_MS,
            Some(ms) => {
                f64::from(ms - class.candidate.ms) <= (FIRST_CREDIT_MS + self.credit_ms).max(0.0)
            }
        };
        is_affordable
            && self.calls_since_control >= WAIT_FACTOR.saturating_pow(self.unfinished.into())
    }

    pub fn begin(&mut self) {
        (self.unfinished, self.calls_since_control) = (self.unfinished.saturating_add(1), 0);
    }

    pub fn end(&mut self, loss_ms: f32) {
        (self.unfinished, self.calls_since_control) = (0, 0);
        self.credit_ms -= f64::from(loss_ms.max(0.0));
    }

    pub fn earn(&mut self, run: Run, gain_ms: f32) {
        let earned_ms = FRACTION_OF_GAIN * gain_ms.max(0.0) + FRACTION_OF_TIME * run.ms;
        self.credit_ms += f64::from(earned_ms);
        self.spent_ms += run.ms + run.overhead_ms;
        self.calls_since_control = self.calls_since_control.saturating_add(1);
    }

    pub fn take_on_debt(&mut self, other: &Self) {
        self.credit_ms = self.credit_ms.min(other.credit_ms);
    }

    pub fn add_timeout(&mut self, ms: f32) {
        self.credit_ms = self.credit_ms.min(-TIMEOUT_PENALTY * f64::from(ms));
    }
}
