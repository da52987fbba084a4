//! Measuring one run, from its start to its end.

use std::hash::Hasher;
use std::time::{Duration, Instant};

use monom_pipeline::workload::logged;
use rustc_hash::FxHasher;

use super::guard::Timing;
use super::history::{ExecutionResult, Instrumentation, Misestimate, SLOW_MS};
use super::plan_info;
use super::plan_info::PlanInfo;
use super::statements::StatementKey;
use crate::pg::fmgr::call;
use crate::pg::os::ResourceUsage;
use crate::pg::statement::{FetchResult, QueryDesc, RowCounts, row_counts};
use crate::planner::overrides::Correction;

/// A few waits are for a lock or a client. This many are part of the work, as with a foreign server,
const MANY_WAITS: i64 = 20;
/// and each counts for at most this long.
const WAIT_MS: f64 = 1.0;
/// A parallel plan's leader that works for less of the time than this has waited for its workers.
const IDLE_SHARE: f64 = 0.1;
/// A plan is overrun if its scans alone should have cost this many times all of it.
const OVERRUN: f64 = 4.0;
/// Of a recursion's work table.
const FEW_ROWS: f64 = 100.0;

#[derive(Clone, Copy)]
pub struct Execution {
    pub key: StatementKey,
    pub note: PlanInfo,
    attention: Instrumentation,
    planning: Duration,
    /// Of the stretches that are over.
    spent: Spent,
    resumed: Option<(Instant, ResourceUsage)>,
    /// All that it had spent, if it has been cancelled.
    at_cancel: Option<Spent>,
    progress: FetchResult,
    fetches: u64,
    /// Only with a close look.
    identity: Option<Identity>,
    tables_given_before: u64,
}

#[derive(Clone, Copy, Default)]
struct Spent {
    time: Duration,
    usage: ResourceUsage,
}

#[derive(Clone, Copy)]
struct Identity {
    plan: u32,
    constants: u32,
    locks_rows: bool,
    is_parallel: bool,
}

impl Execution {
    pub fn new(
        key: StatementKey,
        note: PlanInfo,
        attention: Instrumentation,
        planning: Duration,
    ) -> Self {
        Self {
            key,
            note,
            attention,
            planning,
            spent: Spent::default(),
            resumed: None,
            at_cancel: None,
            progress: FetchResult::Partway,
            fetches: 0,
            identity: None,
            tables_given_before: call::tables_given(),
        }
    }

    /// Once the run has started.
    pub fn identify(&mut self, run: QueryDesc) {
        self.identity = (self.attention >= Instrumentation::CpuTime).then(|| {
            let mut constants = FxHasher::default();
            let text = String::from_utf8_lossy(run.text().bytes());
            logged::literals(&text).for_each(|literal| constants.write(literal.as_bytes()));
            run.params().hash(&mut constants);
            Identity {
                plan: run.plan_fingerprint(),
                constants: constants.finish() as u32,
                locks_rows: run.plan().locks_rows(),
                is_parallel: run.plan().is_parallel(),
            }
        });
    }

    pub fn resume(&mut self) {
        self.resumed = Some((Instant::now(), self.usage()));
    }

    pub fn pause(&mut self, progress: FetchResult) {
        (self.spent, self.resumed, self.at_cancel) = (self.spent_by_now(), None, None);
        if progress != FetchResult::NoMovement && self.progress != FetchResult::Backward {
            self.progress = progress;
            self.fetches += 1;
        }
    }

    pub fn cancel(&mut self) {
        self.at_cancel = Some(self.spent_by_now());
    }

    /// `None` for a statement that called monom itself.
    pub fn finished(&self, run: QueryDesc) -> Option<ExecutionResult> {
        let mut outcome = self.outcome(self.spent, false)?;
        let gave_last_row = self.progress == FetchResult::Exhausted;
        if self.attention == Instrumentation::Rows && self.progress != FetchResult::Backward {
            let counts = row_counts::collect(run, gave_last_row);
            outcome.misestimate = Some(misestimate(run, &counts));
            outcome.unmodelled_errors = opaque_errors(run, &counts);
            if let Some(sample) = &mut outcome.sample {
                sample.rows = counts.selected_rows.map(|rows| rows as f32);
            }
        }
        // SELECT INTO asks once, for one row. How far a cursor is read is up to its client.
        outcome
            .sample
            .take_if(|_| !gave_last_row && self.fetches != 1);
        Some(outcome)
    }

    /// `None` if any other error ended it.
    pub fn cut_short(&self) -> Option<ExecutionResult> {
        let spent = self.at_cancel?;
        let mut outcome = self.outcome(spent, true)?;
        // Had it mostly waited for a lock, its plan would not be to blame.
        let has_worked = |run: Timing| 4.0 * f64::from(run.ms) > outcome.total_ms;
        outcome.sample.take_if(|&mut run| !has_worked(run));
        outcome.misestimate = outcome
            .sample
            .filter(|_| outcome.is_slow)
            .map(|_| Misestimate {
                is_overrun: true,
                ..Misestimate::default()
            });
        Some(outcome)
    }

    fn outcome(&self, spent: Spent, is_cut_short: bool) -> Option<ExecutionResult> {
        (call::tables_given() == self.tables_given_before).then_some(())?;
        let worked_ms = self.worked_ms(spent, is_cut_short);
        Some(ExecutionResult {
            estimator: self.note.estimator,
            was_enabled: self.note.was_enabled,
            epoch: self.note.epoch,
            total_ms: milliseconds(self.planning + spent.time),
            is_slow: worked_ms >= SLOW_MS,
            sample: self.identity.map(|identity| Timing {
                ms: worked_ms as f32,
                plan: identity.plan,
                constants: identity.constants,
                rows: None,
                is_cut_short,
            }),
            misestimate: None,
            unmodelled_errors: Vec::new(),
        })
    }

    /// The time that the plan is to blame for: without waits for locks, for a processor, and for the disk
    /// unless it timed out. Those are known only with a close look.
    fn worked_ms(&self, Spent { time, usage }: Spent, is_cut_short: bool) -> f64 {
        let ms = milliseconds(time);
        let is_left_to_workers =
            |known: &Identity| known.is_parallel && usage.cpu_ms < IDLE_SHARE * ms;
        let Some(identity) = self.identity.filter(|known| !is_left_to_workers(known)) else {
            return ms;
        };
        let is_waiting_work = usage.waits >= MANY_WAITS
            && (usage.disk_reads == 0 || is_cut_short)
            && !identity.locks_rows;
        let waits = if is_waiting_work { usage.waits } else { 0 };
        ms.min(usage.cpu_ms + WAIT_MS * waits as f64)
    }

    fn usage(&self) -> ResourceUsage {
        self.identity
            .map(|_| ResourceUsage::now())
            .unwrap_or_default()
    }

    fn spent_by_now(&self) -> Spent {
        self.resumed.map_or(self.spent, |(began, usage)| Spent {
            time: self.spent.time + began.elapsed(),
            usage: self.spent.usage + (self.usage() - usage),
        })
    }
}

fn milliseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

fn misestimate(run: QueryDesc, counts: &RowCounts) -> Misestimate {
    let mut nodes: Vec<_> = counts.nodes.iter().collect();
    nodes.sort_by(|left, right| right.q_error().total_cmp(&left.q_error()));
    let mut found = Misestimate {
        q_error: nodes.first().map(|worst| worst.q_error().min(1e30) as f32),
        is_overrun: counts.min_scan_cost > OVERRUN * run.plan().cost(),
        ..Misestimate::default()
    };
    nodes.retain(|node| {
        node.unparameterised_scan_rti.is_some() && node.q_error() >= Misestimate::SERIOUS.into()
    });
    let tables = nodes.iter().filter_map(|node| node.table);
    for (place, table) in found.blamed.iter_mut().zip(tables) {
        *place = table.to_u32();
    }
    found
}

fn opaque_errors(run: QueryDesc, counts: &RowCounts) -> Vec<Correction> {
    let error = |listed: plan_info::Listed| {
        let mut nodes = counts.nodes.iter();
        let node = nodes.find(|node| node.unparameterised_scan_rti == Some(listed.number))?;
        // What a few rows lead to matters more than their number, and is corrected through it.
        let rows = match node.step_error.filter(|_| node.actual_rows <= FEW_ROWS) {
            Some(error) => (node.estimated_rows * error).max(1.0),
            None => node.actual_rows,
        };
        Some(Correction {
            fingerprint: listed.place,
            factor: (rows / node.estimated_rows).clamp(1e-12, 1e12) as f32,
        })
    };
    plan_info::unmodelled_relations(run.plan())
        .filter_map(error)
        .collect()
}
