//! What is known of one statement's executions, and what follows from that for the next.

mod judging;
mod pinning;
mod result;
mod tally;
#[cfg(test)]
mod tests;

use serde::{Deserialize, Serialize};

pub use self::judging::Effects;
pub use self::result::{
    Estimator, ExecutionResult, ModelUse, PlanningTime, Provenance, QuickCalls, Timing,
};
pub use self::tally::{Misestimate, Tally};
use super::choice::class::{Evidence, Ranking};
use super::choice::priors::Priors;
use super::choice::{Choice, Side, State};
use super::corrections::Corrections;
use super::model_versions::ModelVersions;
use crate::planner::overrides::PlanOverrides;
use crate::store::persist::pins::Pin;

/// An execution counts as slow from this much work.
pub const SLOW_MS: f64 = 0.5;
/// After a slow execution, this many more are measured for each of its milliseconds, in case it is one in a hundred.
const CALLS_PER_SLOW_MS: f32 = 32.0;
const MAX_CALLS_AFTER_SLOW: u16 = 256;
/// A shorter execution whose CPU time is unknown may only have waited for a CPU. Of such calls in a row, only the
/// first, second, fourth and so on start the measuring, and in the end one in 64.
const SURELY_SLOW_MS: f32 = 20.0;
const MAX_UNCONFIRMED: u8 = 128;
/// A quick statement's CPU time is measured in its first calls under each estimator.
const FIRST_MEASURED: u64 = 8;
/// Counting rows slows an execution by some percent, so after the first few slow ones it is done at an interval.
const FIRST_COUNTED: u32 = 3;
const COUNT_INTERVAL: u64 = 16;
/// From this many calls on, the interval is longer.
const MANY_CALLS: u64 = 128;
const LONG_COUNT_INTERVAL: u64 = 64;

/// The fields that every call uses come first, so that they share few cache lines.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
#[repr(C)]
pub struct History {
    pub calls: u64,
    /// When the last call's statement arrived, in seconds since 1970.
    pub last_call: Option<f64>,
    /// Changes with the statement's corrections and models. A plan of another generation is outdated.
    #[serde(rename = "epoch")]
    pub generation: u8,
    has_been_slow: bool,
    /// Whether the last execution was misestimated, and its plan did not list its estimates.
    pub wants_listed_estimates: bool,
    /// How many more executions have their CPU time measured, because of a slow one.
    #[serde(rename = "alert_runs")]
    calls_to_measure: u16,
    unconfirmed_slow_calls: u8,
    /// The slow executions whose rows were counted with `monom.enabled` on, from which corrections are learned.
    enabled_counts: u8,
    pub pin: Option<Pin>,
    /// Whether `monom.row_security` was on in the last call.
    pub had_row_security_setting: bool,
    ever_had_row_security_setting: bool,
    /// The role that the last call's session logged in as, whose settings applied to it.
    pub login_role: u32,
    /// The estimator of the last plan that was made with the models.
    last_estimator: Option<Estimator>,
    /// Indexed by estimator. All but PostgreSQL's start again at each training.
    tallies: [Tally; 3],
    #[serde(rename = "factors")]
    pub corrections: Corrections,
    #[serde(rename = "trainings")]
    pub model_versions: ModelVersions,
    /// monom's estimates, corrections included, against PostgreSQL's.
    pub models: Choice,
    /// Custom plans against the generic plan.
    pub custom: Choice,
    priors: Priors,
    /// The work of the slow executions.
    pub slow_ms: f64,
    /// The CPU time that the two choices have saved, less the planning that they have cost.
    saved_ms: f64,
    /// The planning time that has been taken off `saved_ms`.
    pub overhead_ms: f64,
    has_fair_comparison: bool,
}

/// What a planning needs of the history.
#[derive(Clone, Copy)]
pub struct Directions {
    pub overrides: PlanOverrides,
    pub generation: u8,
    pub custom: State,
    pub has_been_slow: bool,
    /// Whether the statement has corrections, or a plan that was found slower. Neither may affect another role.
    pub depends_on_role: bool,
}

/// What is measured of an execution. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Instrumentation {
    WallTime,
    /// CPU time, and a hash of the constants.
    CpuTime,
    /// The rows of each node.
    Rows,
}

impl Default for Directions {
    fn default() -> Self {
        History::default().directions()
    }
}

impl History {
    pub fn tally(&self, estimator: Estimator) -> Tally {
        self.tallies[estimator as usize]
    }

    /// Returns the estimator that the next execution is expected to get.
    pub fn estimator(&self) -> Estimator {
        let has = |ranking| self.models.best_evidence(ranking).is_some();
        match self.last_estimator {
            _ if self.models.state.reason().is_some() => Estimator::Postgres,
            _ if self.corrections.are_in_use() => Estimator::Corrected,
            _ if self.pin == Some(Pin::Monom) => Estimator::Learned,
            None if has(Ranking::Slower) && !has(Ranking::Faster) => Estimator::Postgres,
            None if self.is_newly_trained() => Estimator::Learned,
            Some(Estimator::Corrected) => self.uncorrected(),
            last => last.unwrap_or(Estimator::Postgres),
        }
    }

    fn is_newly_trained(&self) -> bool {
        self.generation > 0 && self.model_versions.has_model()
    }

    /// Returns the estimator whose executions show the statement without corrections.
    pub fn uncorrected(&self) -> Estimator {
        match self.tally(Estimator::Learned).calls {
            0 => Estimator::Postgres,
            _ => Estimator::Learned,
        }
    }

    /// Whether a plan without models and corrections has the estimates that a new correction would multiply.
    fn can_learn_from_postgres_plan(&self) -> bool {
        self.uncorrected() == Estimator::Postgres && !self.corrections.are_in_use()
    }

    pub fn total_ms(&self) -> f64 {
        self.tallies.iter().map(|tally| tally.total_ms).sum()
    }

    /// Returns the time saved, or `None` until some call has been compared fairly.
    pub fn saved_ms(&self) -> Option<f64> {
        self.has_fair_comparison.then_some(self.saved_ms)
    }

    /// Returns the comparison that shows most clearly why the statement has another plan, or has had one.
    pub fn decisive_evidence(&self) -> Option<Evidence> {
        let choices = [&self.models, &self.custom];
        let in_use = choices
            .into_iter()
            .filter(|choice| choice.state == State::Preferred);
        let gains = in_use.filter_map(|choice| choice.best_evidence(Ranking::Faster));
        let gain_ms = |evidence: &Evidence| evidence.expected_ms - evidence.ms;
        let best_gain = gains.max_by(|left, right| gain_ms(left).total_cmp(&gain_ms(right)));
        best_gain.or_else(|| self.models.best_evidence(Ranking::Slower))
    }

    /// Whether the statement runs a plan that has proved faster than PostgreSQL's, and has saved time in all.
    pub fn is_improved(&self) -> bool {
        let is_faster =
            |evidence: Evidence| evidence.ms < evidence.expected_ms && !evidence.has_failed;
        self.saved_ms > 0.0 && self.decisive_evidence().is_some_and(is_faster)
    }

    /// Whether monom's plan proved slower, so that some or all calls have gone back to PostgreSQL's.
    pub fn is_reverted(&self) -> bool {
        self.pin.is_none() && self.models.has_slower_plan()
    }

    /// Notes a call's `monom.row_security`. Models get a new trial only when it is first on, since connections from
    /// before and after that change may take turns for long.
    pub fn note_row_security(&mut self, is_on: bool) {
        self.had_row_security_setting = is_on;
        if is_on
            && !std::mem::replace(&mut self.ever_had_row_security_setting, true)
            && self.calls > 0
        {
            self.forget_monom_runs();
        }
    }

    /// Whether the history holds anything that would be costly to find out again.
    pub fn has_evidence(&self) -> bool {
        self.pin.is_some()
            || self.corrections.are_in_use()
            || self.models.has_evidence()
            || self.custom.has_evidence()
    }

    /// Returns what the planner is to do for the statement. Estimates are listed only if their rows may be
    /// counted, since a statement that was handed back otherwise needs no planner hook.
    pub fn directions(&self) -> Directions {
        let is_handed_back = !self.models.state.makes_candidate();
        let may_be_counted = !is_handed_back
            || (self.pin.is_none()
                && self.can_learn_from_postgres_plan()
                && (self.wants_listed_estimates
                    || self.needs_counts_for_corrections()
                    || self.counts_rows(Estimator::Postgres)));
        Directions {
            overrides: PlanOverrides {
                disables_models: is_handed_back,
                lists_estimates: self.calls == 0 || (self.has_been_slow && may_be_counted),
                corrections: self
                    .corrections
                    .in_use()
                    .filter(|_| !is_handed_back)
                    .collect(),
            },
            generation: self.generation,
            custom: self.custom.state,
            has_been_slow: self.has_been_slow,
            depends_on_role: self.corrections.are_in_use() || self.models.has_slower_plan(),
        }
    }

    /// Returns what to measure of the next execution. Rows are counted only for a statement that has been slow lately,
    /// or in its first call if the plan `is_costly`.
    pub fn instrumentation(&self, provenance: &Provenance, is_costly: bool) -> Instrumentation {
        let is_judged = provenance.decisions().next().is_some();
        let is_new = self.tally(provenance.estimator).calls < FIRST_MEASURED;
        let is_first = (self.calls == 0 && is_costly)
            || (provenance.was_enabled && self.needs_counts_for_corrections());
        if is_first || self.counts_rows(provenance.estimator) {
            Instrumentation::Rows
        } else if is_judged || is_new || self.calls_to_measure > 0 {
            Instrumentation::CpuTime
        } else {
            Instrumentation::WallTime
        }
    }

    fn needs_counts_for_corrections(&self) -> bool {
        self.calls_to_measure > 0 && u32::from(self.enabled_counts) < FIRST_COUNTED
    }

    fn counts_rows(&self, estimator: Estimator) -> bool {
        let tally = self.tally(estimator);
        let interval = if self.calls < MANY_CALLS {
            COUNT_INTERVAL
        } else {
            LONG_COUNT_INTERVAL
        };
        // A lowered estimate is the dangerous one, so the first call that it is too low for should be seen.
        let is_newly_lowered = estimator == Estimator::Corrected
            && self.corrections.calls() < MANY_CALLS
            && self.corrections.has_lowered_estimate();
        is_newly_lowered
            || (self.calls_to_measure > 0
                && (tally.counts < FIRST_COUNTED
                    || self.corrections.are_in_doubt()
                    || self.calls.is_multiple_of(interval)))
    }

    /// Notes that an execution begins which is a control run for either choice.
    pub fn begin_control(&mut self, provenance: &Provenance) {
        for (choice, decision) in [
            (&mut self.models, provenance.models),
            (&mut self.custom, provenance.custom),
        ] {
            if decision.is_some_and(|decision| decision.side == Side::Control) {
                choice.begin_control();
            }
        }
    }

    /// Adds an execution to the totals. Unless its plan is outdated, the choices and the corrections also learn from it.
    pub fn add(&mut self, result: &ExecutionResult) -> Effects {
        self.add_to_totals(result);
        match result.provenance.generation == self.generation {
            true if self.pin == Some(Pin::Postgres) => Effects::default(),
            true => self.judge(result),
            false => Effects {
                is_of_old_generation: true,
                ..Effects::default()
            },
        }
    }

    /// Whether calls with a plan that was made in this way need only be counted and timed.
    pub fn may_take_fast_path(&self, provenance: &Provenance) -> bool {
        let is_stock =
            provenance.estimator == Estimator::Postgres && provenance.decisions().next().is_none();
        is_stock
            && provenance.was_enabled
            && provenance.generation == self.generation
            && self.instrumentation(provenance, false) == Instrumentation::WallTime
            && !self.models.state.makes_candidate()
            && matches!(self.custom.state, State::Untried | State::HandedBack(_))
    }

    /// Adds calls that were only counted and timed. `are_generic` says whether they ran a generic plan.
    pub fn add_quick_calls(&mut self, quick: QuickCalls, are_generic: bool) {
        let (tally, ms) = (
            &mut self.tallies[Estimator::Postgres as usize],
            quick.execution_ns as f64 / 1e6,
        );
        tally.calls += u64::from(quick.calls);
        tally.total_ms += ms + quick.planning_ns as f64 / 1e6;
        self.calls += u64::from(quick.calls);
        self.last_call = Some(quick.last_call.max(self.last_call.unwrap_or(0.0)));
        self.models.add_baseline_time(ms as f32);
        if are_generic {
            self.custom.add_baseline_time(ms as f32);
        }
        self.enforce_pin();
    }

    fn add_to_totals(&mut self, result: &ExecutionResult) {
        // A statement that training has made quick should still show how accurate its new estimates are.
        let keeps_misestimate = result.is_slow || self.tally(Estimator::Postgres).counts > 0;
        // Corrections alone make a call monom's only if they change its plan.
        let is_postgres_plan = result.provenance.estimator == Estimator::Corrected
            && !self.model_versions.has_model()
            && result
                .provenance
                .models
                .is_some_and(|it| !self.models.plans_differ(it));
        let estimator = if is_postgres_plan {
            Estimator::Postgres
        } else {
            result.provenance.estimator
        };
        self.tallies[estimator as usize].calls += 1;
        self.tallies[estimator as usize].total_ms += result.total_ms;
        let tally = &mut self.tallies[result.provenance.estimator as usize];
        if let Some(misestimate) = result.misestimate.filter(|_| keeps_misestimate) {
            tally.add_misestimate(misestimate, result.is_slow);
        }
        if let Some(timing) = result.timing.filter(|_| result.is_slow) {
            self.slow_ms += f64::from(timing.ms);
        }
        if result.is_slow && result.provenance.was_enabled && result.misestimate.is_some() {
            self.enabled_counts = self.enabled_counts.saturating_add(1);
        }
        self.calls += 1;
        self.has_been_slow |= result.is_slow;
        self.calls_to_measure = self.calls_to_measure.saturating_sub(1);
        if result.is_slow {
            let is_sure =
                |timing: Timing| timing.constants.is_some() || timing.ms >= SURELY_SLOW_MS;
            self.unconfirmed_slow_calls = match self.unconfirmed_slow_calls {
                _ if result.timing.is_some_and(is_sure) => 0,
                MAX_UNCONFIRMED => MAX_UNCONFIRMED / 2 + 1,
                calls => calls.saturating_add(1),
            };
            if self.unconfirmed_slow_calls.count_ones() <= 1 {
                let ms = result
                    .timing
                    .map_or(result.total_ms as f32, |timing| timing.ms);
                let calls = ((CALLS_PER_SLOW_MS * ms) as u16).min(MAX_CALLS_AFTER_SLOW);
                self.calls_to_measure = self.calls_to_measure.max(calls);
            }
        }
    }

    /// If one of the statement's tables has another model, gives the models a new trial, and returns true.
    pub fn update_model_versions(&mut self, current: &ModelVersions) -> bool {
        let is_retrained = self.model_versions.update(current);
        if is_retrained {
            self.forget_monom_runs();
        }
        is_retrained
    }

    /// Starts a new trial without monom's totals, and without the corrections, which made up for other estimates' errors.
    fn forget_monom_runs(&mut self) {
        self.begin_generation();
        self.last_estimator = None;
        (self.corrections, self.enabled_counts) = Default::default();
        self.tallies[Estimator::Learned as usize..].fill(Tally::default());
    }

    /// Outdates the statement's plans, and gives monom's estimates a new trial. Generation zero never comes back.
    fn begin_generation(&mut self) {
        self.generation = self.generation.checked_add(1).unwrap_or(1);
        self.models.restart();
        self.enforce_pin();
    }
}
