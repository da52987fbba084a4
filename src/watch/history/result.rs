//! What one call of a statement adds to its history.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::tally::Misestimate;
use crate::watch::choice::Decision;
use crate::watch::choice::class::ClassKey;
use crate::watch::corrections::Observation;

/// Where a plan's row estimates came from.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Estimator {
    Postgres,
    /// At least one estimate came from a model.
    Learned,
    /// At least one estimate had a correction.
    Corrected,
}

/// Whether a planning looked for models.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ModelUse {
    NotConsulted,
    /// It looked, and none of the statement's tables has one.
    NoModel,
    Consulted,
}

/// How a plan was made.
#[derive(Clone, Copy)]
pub struct Provenance {
    pub estimator: Estimator,
    pub model_use: ModelUse,
    /// Whether `monom.enabled` was on.
    pub was_enabled: bool,
    /// Whether the plan was made without parameter values, so that the plan cache may keep it.
    pub is_cacheable: bool,
    /// Whether custom plans were to be forced on the statement, if that is possible.
    pub were_custom_plans_wanted: bool,
    /// The generation of the statement's history.
    pub generation: u8,
    /// What each of the statement's two choices decided, if it had a candidate.
    pub models: Option<Decision>,
    pub custom: Option<Decision>,
}

/// What a planning took. All is zero for a cached plan.
#[derive(Clone, Copy, Default)]
pub struct PlanningTime {
    pub elapsed: Duration,
    /// The CPU time, if a choice judges the planning, and the part of it that was spent because of the models.
    pub cpu_ms: f32,
    pub models_ms: f32,
}

pub struct ExecutionResult {
    pub provenance: Provenance,
    pub planning: PlanningTime,
    /// Elapsed time, with planning and every wait.
    pub total_ms: f64,
    pub is_slow: bool,
    /// Whether a cached plan ran with parameter values.
    pub is_generic: bool,
    /// There is none if the time says nothing of the plan, as when it was cancelled in a wait for a lock.
    pub timing: Option<Timing>,
    pub misestimate: Option<Misestimate>,
    /// The listed estimates beside the true rows, if those were counted.
    pub observations: Vec<Observation>,
}

#[derive(Clone, Copy, Default)]
pub struct Timing {
    /// The time that the execution worked, without its waits for locks, the disk and a CPU.
    pub ms: f32,
    /// The plan's total cost.
    pub cost: f32,
    /// Whether an error ended the execution, so that `ms` is only a lower bound.
    pub is_cancelled: bool,
    /// Whether what ended it was a lack of memory or disk.
    pub has_failed: bool,
    /// A hash of the text and the parameters, if CPU time was measured.
    pub constants: Option<u32>,
    /// The plan's key, for a slow, counted execution under PostgreSQL's estimates.
    pub plan: Option<ClassKey>,
    /// The rows of FROM and WHERE, if they were counted.
    pub rows: Option<f32>,
}

/// The totals of some quick calls under PostgreSQL's estimates, of which nothing else was measured.
#[derive(Clone, Copy)]
pub struct QuickCalls {
    pub calls: u32,
    pub planning_ns: u64,
    pub execution_ns: u64,
    /// In seconds since 1970.
    pub last_call: f64,
}

impl Provenance {
    pub fn decisions(&self) -> impl Iterator<Item = Decision> {
        self.models.into_iter().chain(self.custom)
    }
}
