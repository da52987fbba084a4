//! Measuring one execution of a plan: its time, the part of that which is the plan's fault, and its misestimates.

use std::hash::Hasher;
use std::time::{Duration, Instant};

use rustc_hash::FxHasher;

use super::corrections::observations;
use super::history::{Estimator, ExecutionResult, Instrumentation, Misestimate, PlanningTime};
use super::history::{SLOW_MS, Timing};
use super::key::StatementKey;
use super::plans::fingerprint::Fingerprint;
use super::plans::info::PlanInfo;
use super::row_counts::RowCounts;
use crate::pg::fmgr::call;
use crate::pg::os::ResourceUsage;
use crate::pg::statement::{
    FetchResult, Interruption, PlannedStmt, QueryDesc, StartedQuery, worker_time,
};

/// A few waits are for a lock or a client. From this many on, waits are part of the work, as with a foreign server.
const MANY_WAITS: i64 = 20;
/// The most that one such wait counts for.
const WAIT_MS: f64 = 1.0;
/// A parallel plan's leader that is on the CPU for less than this fraction of the time has waited for its workers.
const IDLE_FRACTION: f64 = 0.1;
/// A cancelled execution that worked for less than this fraction of its time mostly waited, as for a lock.
const MIN_WORK_FRACTION: f64 = 0.25;
/// Higher costs would overflow the sums that they go into.
const MAX_COST: f64 = 1e15;
/// A plan is overrun if its scans alone should have cost this many times its total cost.
const OVERRUN: f64 = 4.0;

#[derive(Clone, Copy)]
pub struct Execution {
    pub key: StatementKey,
    pub plan_info: PlanInfo,
    /// The plan's own query ID, which may not be the key's.
    pub query_id: u64,
    instrumentation: Instrumentation,
    planning: PlanningTime,
    is_generic: bool,
    cost: f32,
    /// What the fetches that have ended took.
    spent: Spent,
    /// The start of the fetch that is under way.
    resumed: Option<(Instant, ResourceUsage)>,
    /// What ended the execution early, if anything did, and what had been spent by then.
    interrupted: Option<(Interruption, Spent)>,
    progress: FetchResult,
    /// Known from [`Instrumentation::CpuTime`] on.
    identity: Option<Identity>,
    /// The value of [`call::result_sets_returned`] at the start. A statement that reads rows from one of our
    /// functions changes it, and is not recorded.
    result_sets_returned: u64,
}

#[derive(Clone, Copy, Default)]
struct Spent {
    time: Duration,
    usage: ResourceUsage,
}

/// What was executed.
#[derive(Clone, Copy)]
struct Identity {
    constants_hash: u32,
    locks_rows: bool,
    is_parallel: bool,
}

impl Identity {
    fn of(query: QueryDesc) -> Self {
        let mut constants = FxHasher::default();
        constants.write(query.text().bytes());
        query.params().hash(&mut constants);
        Self {
            constants_hash: constants.finish() as u32,
            locks_rows: query.plan().locks_rows(),
            is_parallel: query.plan().is_parallel(),
        }
    }
}

impl Execution {
    /// Starts the clock, since a plan with many partitions can take longer to start than to run.
    pub fn start(
        key: StatementKey,
        plan_info: PlanInfo,
        instrumentation: Instrumentation,
        planning: PlanningTime,
        query: QueryDesc,
    ) -> Self {
        let mut execution = Self {
            key,
            plan_info,
            query_id: query.plan().query_id(),
            instrumentation,
            planning,
            is_generic: plan_info.provenance.is_cacheable && !query.params().is_empty(),
            cost: query.plan().cost().min(MAX_COST) as f32,
            spent: Spent::default(),
            resumed: None,
            interrupted: None,
            progress: FetchResult::Partway,
            identity: (instrumentation != Instrumentation::WallTime).then(|| Identity::of(query)),
            result_sets_returned: call::result_sets_returned(),
        };
        execution.resume();
        execution
    }

    /// Takes the time of an execution that the fast path has timed from start to end.
    pub fn set_elapsed(&mut self, time: Duration) {
        (self.spent.time, self.resumed, self.progress) = (time, None, FetchResult::Exhausted);
    }

    pub fn resume(&mut self) {
        self.resumed = Some((Instant::now(), self.usage()));
    }

    pub fn pause(&mut self, result: FetchResult) {
        (self.spent, self.resumed, self.interrupted) = (self.spent_by_now(), None, None);
        if result != FetchResult::NoMovement && self.progress != FetchResult::Backward {
            self.progress = result;
        }
    }

    pub fn interrupt(&mut self, interruption: Interruption) {
        self.interrupted = Some((interruption, self.spent_by_now()));
    }

    /// Returns the result of an execution that ended normally, or `None` if it read rows from one of our functions.
    pub fn finished(&self, query: StartedQuery) -> Option<ExecutionResult> {
        let mut result = self.result(self.spent, false)?;
        let is_exhausted = self.progress == FetchResult::Exhausted;
        if let Some(timing) = &mut result.timing
            && result.is_slow
            && self.instrumentation == Instrumentation::Rows
            && result.provenance.estimator == Estimator::Postgres
        {
            timing.plan = Some(Fingerprint::of(query.desc().plan()).class);
        }
        if self.instrumentation == Instrumentation::Rows && self.progress != FetchResult::Backward {
            let (counts, plan) = (RowCounts::of(query, is_exhausted), query.desc().plan());
            result.misestimate = Some(misestimate(plan, &counts));
            result.observations = observations::of(query, &counts);
            if let Some(timing) = &mut result.timing {
                timing.rows = counts.selected_rows.map(|rows| rows as f32);
            }
        }
        Some(result)
    }

    /// Returns the result of an execution that an [`Interruption`] ended, or `None` after any other error.
    pub fn interrupted(&self) -> Option<ExecutionResult> {
        let (interruption, spent) = self.interrupted?;
        let mut result = self.result(spent, true)?;
        if let Some(timing) = result
            .timing
            .as_mut()
            .filter(|_| interruption == Interruption::OutOfResources)
        {
            timing.has_failed = true;
            return Some(result);
        }
        let min_work_ms = MIN_WORK_FRACTION * result.total_ms;
        result.timing = result.timing.filter(|run| f64::from(run.ms) > min_work_ms);
        if result.timing.is_some() && result.is_slow {
            result.misestimate.get_or_insert_default().is_overrun = true;
        }
        Some(result)
    }

    fn result(&self, spent: Spent, is_cancelled: bool) -> Option<ExecutionResult> {
        if call::result_sets_returned() != self.result_sets_returned {
            return None;
        }
        let work_ms = self.work_ms(spent, is_cancelled);
        Some(ExecutionResult {
            provenance: self.plan_info.provenance,
            planning: self.planning,
            total_ms: (self.planning.elapsed + spent.time).as_secs_f64() * 1e3,
            is_slow: work_ms >= SLOW_MS,
            is_generic: self.is_generic,
            timing: Some(Timing {
                ms: work_ms as f32,
                cost: self.cost,
                is_cancelled,
                has_failed: false,
                constants: self.identity.map(|identity| identity.constants_hash),
                plan: None,
                rows: None,
            }),
            misestimate: None,
            observations: Vec::new(),
        })
    }

    /// Returns the time that the plan is to blame for: CPU time, its workers' included, plus the waits if there are many.
    /// Waits do not count if the plan is parallel or locks rows, or if it read from disk and was not cancelled. Falls
    /// back on elapsed time if CPU time was not measured, or was spent by workers that did not live to report it.
    fn work_ms(&self, Spent { time, usage }: Spent, is_cancelled: bool) -> f64 {
        let ms = time.as_secs_f64() * 1e3;
        let is_idle = usage.cpu_ms < IDLE_FRACTION * ms;
        match self.identity {
            None => ms,
            Some(plan) if plan.is_parallel && is_cancelled && is_idle => ms,
            Some(plan) if plan.is_parallel => usage.cpu_ms,
            Some(plan) => {
                let are_waits_work = usage.waits >= MANY_WAITS
                    && (usage.disk_reads == 0 || is_cancelled)
                    && !plan.locks_rows;
                let waits = if are_waits_work { usage.waits } else { 0 };
                ms.min(usage.cpu_ms + WAIT_MS * waits as f64)
            }
        }
    }

    /// Returns the resource usage of the backend and its workers, or zero if this execution is not worth the system call.
    fn usage(&self) -> ResourceUsage {
        let Some(plan) = self.identity else {
            return ResourceUsage::default();
        };
        let mut usage = ResourceUsage::now();
        if plan.is_parallel {
            usage.cpu_ms += worker_time::total_ms();
        }
        usage
    }

    fn spent_by_now(&self) -> Spent {
        self.resumed.map_or(self.spent, |(began, usage)| Spent {
            time: self.spent.time + began.elapsed(),
            usage: self.spent.usage + (self.usage() - usage),
        })
    }
}

/// Returns the worst Q-error among the counted nodes, and the tables whose own scans were most seriously off.
fn misestimate(plan: PlannedStmt, counts: &RowCounts) -> Misestimate {
    let mut nodes: Vec<_> = counts.nodes.iter().collect();
    nodes.sort_by(|left, right| right.q_error().total_cmp(&left.q_error()));
    let q_error = nodes.first().map(|worst| worst.q_error().min(1e30) as f32);
    nodes.retain(|node| node.q_error() >= Misestimate::SERIOUS.into());
    let mut tables = nodes.iter().filter_map(|node| node.table);
    Misestimate {
        q_error,
        is_overrun: counts.min_scan_cost > OVERRUN * plan.cost(),
        blamed: std::array::from_fn(|_| tables.next().map_or(0, |table| table.to_u32())),
    }
}
