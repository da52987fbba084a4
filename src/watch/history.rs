//! What is known of one statement's executions, and what follows from that for the next.

use serde::{Deserialize, Serialize};

use super::corrections::{Ban, Corrections};
use super::guard::{Decision, Estimator, Guard, Timing};
use super::model_versions::ModelVersions;
use crate::pg::{Oid, catalog};
use crate::planner::overrides::{Correction, PlanOverrides};

/// An execution counts as slow from this much work.
pub const SLOW_MS: f64 = 0.5;
/// After a slow execution, the CPU time of this many is measured.
const CALLS_AFTER_SLOW: u8 = 64;
/// A quick statement's CPU time is measured in its first calls under each estimator, and then at an interval.
const FIRST_MEASURED: u64 = 8;
const MEASURE_INTERVAL: u64 = 64;
/// Counting rows slows an execution by some percent, so after the first few slow ones it is done at an interval.
const FIRST_COUNTED: u32 = 3;
const COUNT_INTERVAL: u64 = 16;
/// A misestimate stops being the worst after this many slow, counted executions.
const WORST_LIFETIME: u32 = 8;
const MAX_BLAMED: usize = 4;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct History {
    pub calls: u64,
    /// Indexed by estimator. All but PostgreSQL's start again at each training.
    tallies: [Tally; 3],
    /// The estimator of the last execution with `monom.enabled` on.
    last_estimator: Option<Estimator>,
    pub guard: Guard,
    #[serde(rename = "factors")]
    pub corrections: Corrections,
    #[serde(rename = "trainings")]
    pub model_versions: ModelVersions,
    /// Changes with the statement's overrides. A plan of another generation is outdated.
    #[serde(rename = "epoch")]
    pub generation: u8,
    has_been_slow: bool,
    /// How many of the [`CALLS_AFTER_SLOW`] are left.
    #[serde(rename = "alert_runs")]
    calls_to_measure: u8,
}

/// The totals of a statement's executions under one estimator.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tally {
    pub calls: u64,
    /// Elapsed time, with planning and every wait.
    pub total_ms: f64,
    /// The slow executions whose rows were counted.
    counts: u32,
    pub worst: Option<Misestimate>,
    /// The value of `counts` when `worst` was seen.
    counts_at_worst: u32,
}

/// How far off the estimates of one execution were.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Misestimate {
    /// The worst Q-error of a node that ran to its end, if any did.
    pub q_error: Option<f32>,
    /// Whether the plan read far more rows than its cost allows for, or was cancelled.
    pub is_overrun: bool,
    /// The OIDs of the tables whose own scans were seriously off, padded with zeros.
    pub blamed: [u32; MAX_BLAMED],
}

/// What is measured of an execution. Each level includes those before it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Instrumentation {
    WallTime,
    /// CPU time, and hashes of the plan and the constants: what the guard needs.
    CpuTime,
    /// The rows of each node.
    Rows,
}

pub struct ExecutionResult {
    pub estimator: Estimator,
    /// Whether the plan was made with `monom.enabled` on.
    pub was_enabled: bool,
    pub generation: u8,
    pub total_ms: f64,
    pub is_slow: bool,
    /// The guard's input. There is none if only wall time was measured, or if a cursor was closed early.
    pub timing: Option<Timing>,
    pub misestimate: Option<Misestimate>,
    /// Each unmodelled relation's true rows over its estimate, if rows were counted.
    pub unmodelled_errors: Vec<Correction>,
}

impl Misestimate {
    /// A Q-error from which an estimate can lead to another plan.
    pub const SERIOUS: f32 = 4.0;

    /// Whether a scan of the table, or of one of its partitions or children, was seriously off.
    pub fn blames(self, table: Oid) -> bool {
        let is_blamed = |member: Oid| self.blamed.contains(&member.to_u32());
        self.blamed != [0; MAX_BLAMED] && catalog::inheritors(table).into_iter().any(is_blamed)
    }

    pub fn is_serious(self) -> bool {
        self.is_overrun || self.q_error >= Some(Self::SERIOUS)
    }
}

impl Tally {
    pub fn mean_ms(self) -> Option<f64> {
        (self.calls > 0).then(|| self.total_ms / self.calls as f64)
    }

    /// Keeps the worse of a new misestimate and the recent worst.
    fn add_misestimate(&mut self, new: Misestimate, is_slow: bool) {
        self.counts = self.counts.saturating_add(is_slow.into());
        let is_recent = self.counts.saturating_sub(self.counts_at_worst) < WORST_LIFETIME;
        let mut worst = self.worst.filter(|_| is_recent).unwrap_or_default();
        if new.q_error >= worst.q_error {
            (worst.q_error, worst.blamed) = (new.q_error, new.blamed);
            self.counts_at_worst = self.counts;
        }
        worst.is_overrun |= new.is_overrun;
        self.worst = Some(worst);
    }
}

impl History {
    pub fn tally(&self, estimator: Estimator) -> Tally {
        self.tallies[estimator as usize]
    }

    /// Returns the estimator that the next execution is expected to get.
    pub fn estimator(&self) -> Estimator {
        match self.last_estimator {
            _ if self.guard.state.is_reverted() => Estimator::Postgres,
            _ if self.corrections.are_in_use() => Estimator::Corrected,
            Some(Estimator::Corrected) => self.uncorrected(),
            last => last.unwrap_or(Estimator::Postgres),
        }
    }

    /// Returns the estimator whose executions show the statement without corrections.
    pub fn uncorrected(&self) -> Estimator {
        match self.tally(Estimator::Learned).calls {
            0 => Estimator::Postgres,
            _ => Estimator::Learned,
        }
    }

    pub fn total_ms(&self) -> f64 {
        self.tallies.iter().map(|tally| tally.total_ms).sum()
    }

    /// Whether watching changes the statement's estimates, by reverting or by correcting them.
    pub fn has_overrides(&self) -> bool {
        self.guard.state.is_reverted() || self.corrections.are_in_use()
    }

    /// Returns what the planner is to do for the statement. A statement that is always quick lists no unmodelled
    /// relations, since it will get no corrections.
    pub fn plan_overrides(&self) -> PlanOverrides {
        let is_reverted = self.guard.state.is_reverted();
        PlanOverrides {
            disables_models: is_reverted,
            lists_unmodelled: self.has_been_slow || self.calls == 0,
            corrections: self
                .corrections
                .in_use
                .map(|slot| slot.filter(|_| !is_reverted)),
        }
    }

    /// Returns what to measure of the next execution. Rows are counted only for a statement that has been slow lately,
    /// or in its first call if the plan `is_costly`.
    pub fn instrumentation(&self, estimator: Estimator, is_costly: bool) -> Instrumentation {
        let tally = self.tally(estimator);
        let is_due = |interval: u64| tally.calls.is_multiple_of(interval);
        let wants_count = tally.counts < FIRST_COUNTED
            || self.guard.is_suspicious()
            || self.corrections.are_in_doubt()
            || is_due(COUNT_INTERVAL);
        match self.calls_to_measure {
            0 if self.calls == 0 && is_costly => Instrumentation::Rows,
            0 if tally.calls < FIRST_MEASURED || is_due(MEASURE_INTERVAL) => {
                Instrumentation::CpuTime
            }
            0 => Instrumentation::WallTime,
            _ if wants_count => Instrumentation::Rows,
            _ => Instrumentation::CpuTime,
        }
    }

    /// Adds an execution to the totals. Unless its plan is outdated, the guard and the corrections also learn from it.
    pub fn add(&mut self, result: &ExecutionResult) -> Decision {
        self.add_to_totals(result);
        if result.generation != self.generation {
            return Decision::default();
        }
        if result.was_enabled {
            self.last_estimator = Some(result.estimator);
        }
        let judge = |timing| self.guard.add(result.estimator, timing);
        let decision = result.timing.map(judge).unwrap_or_default();
        if let Some(evidence) = decision.against_corrections {
            self.corrections.ban_for(Ban::Slower(evidence));
        }
        if decision.new_state.is_some() {
            self.last_estimator = Some(Estimator::Learned);
        }
        let may_learn = result.was_enabled
            && result.is_slow
            && !result.unmodelled_errors.is_empty()
            && !self.guard.state.is_reverted();
        if decision != Decision::default() {
            self.generation = self.generation.wrapping_add(1);
        } else if may_learn && self.corrections.learn(&result.unmodelled_errors) {
            self.tallies[Estimator::Corrected as usize] = Tally::default();
            self.generation = self.generation.wrapping_add(1);
        }
        decision
    }

    fn add_to_totals(&mut self, result: &ExecutionResult) {
        // A statement that training has made quick should still show how accurate its new estimates are.
        let keeps_misestimate = result.is_slow || self.tally(Estimator::Postgres).counts > 0;
        let tally = &mut self.tallies[result.estimator as usize];
        tally.calls += 1;
        tally.total_ms += result.total_ms;
        if let Some(misestimate) = result.misestimate.filter(|_| keeps_misestimate) {
            tally.add_misestimate(misestimate, result.is_slow);
        }
        self.calls += 1;
        self.has_been_slow |= result.is_slow;
        self.calls_to_measure = match result.is_slow {
            true => CALLS_AFTER_SLOW,
            false => self.calls_to_measure.saturating_sub(1),
        };
    }

    /// If one of the statement's tables has another model, forgets the guard's verdict, monom's totals, and the
    /// corrections, which made up for the old model's errors.
    pub fn update_model_versions(&mut self, current: &ModelVersions) {
        if !self.model_versions.update(current) {
            return;
        }
        if self.has_overrides() {
            self.generation = self.generation.wrapping_add(1);
            self.last_estimator = Some(Estimator::Learned);
        }
        self.guard.start_again();
        self.corrections = Corrections::default();
        self.tallies[Estimator::Learned as usize..].fill(Tally::default());
    }
}

#[cfg(test)]
mod tests;
