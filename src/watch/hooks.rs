//! What watching does at each step of a statement, from planning to the end of execution.
//!
//! A known statement takes its bucket's lock three times: shared to plan and to start, and exclusively to be recorded.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;

use super::execution::Execution;
use super::guard::Estimator;
use super::history::{ExecutionResult, History, Instrumentation, Misestimate};
use super::key::StatementKey;
use super::model_versions::ModelVersions;
use super::plan_info::PlanInfo;
use super::{query_text, reasons, statements, summarise};
use crate::pg::base::report;
use crate::pg::nodes::{Params, SourceText};
use crate::pg::statement::{FetchResult, PlannedStmt, Query, QueryDesc, QueryDescId, StartedQuery};
use crate::pg::statement::{StatementHooks, planned_stmt, scanner};
use crate::planner::overrides;
use crate::planner::overrides::PlanningId;
use crate::settings;
use crate::store::persist::tables;

/// A plan of this cost takes about a millisecond or more.
const SLOW_COST: f64 = 200.0;
/// What an execution adds to its entry's usage, beside its milliseconds.
const USAGE_PER_CALL: f32 = 0.1;

thread_local! {
    static EXECUTIONS: RefCell<FxHashMap<QueryDescId, Execution>> = RefCell::default();
    /// The statement that was planned last and the time that took, which its execution adds to its own.
    static JUST_PLANNED: Cell<Option<(StatementKey, Duration)>> = const { Cell::new(None) };
}

pub struct StatementWatcher;

/// A planning that is under way, with what the statement's history held at its start.
#[derive(Clone, Copy)]
pub struct Planning {
    key: StatementKey,
    id: PlanningId,
    generation: u8,
    model_versions: ModelVersions,
    lists_unmodelled: bool,
    has_overrides: bool,
    began: Instant,
}

impl StatementHooks for StatementWatcher {
    type Planning = Planning;
    type Starting = Execution;

    /// Adds a new statement, and tells the planner whose estimates this one gets.
    fn before_planning<'a>(
        query: Query<'a>,
        text: SourceText<'a>,
        params: Params<'a>,
    ) -> Option<Planning> {
        if !settings::is_watching() {
            return None;
        }
        let key = StatementKey::of(query.id(), query.tables_hash())?;
        let known = statements::read(key, |entry| (entry.history, !entry.summary.is_empty()));
        let (mut history, has_summary) = known.unwrap_or_default();
        // A query without tables is added only if it is executed, which most PL/pgSQL expressions never are.
        if !has_summary && query.may_read_tables() {
            let text = query_text::normalised(text, &scanner::constant_locations(query));
            statements::add(key, &text, Some(summarise::summarise(query, params)));
        }
        if history.has_overrides() {
            check_for_training(key, &mut history);
        }
        let mut wanted = history.plan_overrides();
        if wanted.has_corrections() && !(settings::is_enabled() && tables::are_installed()) {
            wanted.corrections = Default::default();
        }
        Some(Planning {
            key,
            id: overrides::begin(wanted),
            generation: history.generation,
            model_versions: history.model_versions,
            lists_unmodelled: wanted.lists_unmodelled,
            has_overrides: wanted.disables_models || wanted.has_corrections(),
            began: Instant::now(),
        })
    }

    /// Records which models the planner looked up, and attaches to the plan how it was made.
    fn after_planning(planning: Planning, plan: PlannedStmt) {
        let (key, Some(mut report)) = (planning.key, overrides::end(planning.id)) else {
            return;
        };
        JUST_PLANNED.set(Some((key, planning.began.elapsed())));
        let versions = ModelVersions::of(report.tables);
        if !planning.model_versions.contains_all(&versions) {
            statements::update(key, |entry| entry.history.update_model_versions(&versions));
        }
        if planning.has_overrides {
            plan.set_depends_on_role();
        }
        // A database without the extension is only watched.
        let may_correct = || !key.is_in_security_definer() && tables::are_installed();
        if !report.unmodelled.is_empty() && !may_correct() {
            report.unmodelled.clear();
        }
        let info = PlanInfo {
            estimator: match (report.is_corrected, report.is_learned) {
                (true, _) => Estimator::Corrected,
                (false, true) => Estimator::Learned,
                (false, false) => Estimator::Postgres,
            },
            was_enabled: settings::is_enabled(),
            lists_unmodelled: planning.lists_unmodelled,
            has_overrides: planning.has_overrides,
            generation: planning.generation,
            key_hash: key.hash_value(),
            tables: key.tables,
        };
        info.attach(plan, &report.unmodelled);
    }

    /// Decides what to measure of the execution.
    fn before_start(query: QueryDesc) -> Option<Execution> {
        let plan = query.plan();
        let mut info = PlanInfo::read(plan).filter(|_| settings::is_watching())?;
        let key = StatementKey::of(plan.query_id(), info.tables)?;
        let add = || statements::add(key, &query_text::normalised(query.text(), &[]), None);
        let mut history = statements::read(key, |entry| entry.history).or_else(add)?;
        let instrumentation = history.instrumentation(info.estimator, plan.cost() >= SLOW_COST);
        if info.key_hash != key.hash_value() {
            // The plan was cached under another role. It counts as outdated if either role has overrides.
            check_for_training(key, &mut history);
            let is_outdated = history.has_overrides() || info.has_overrides;
            info.generation = history.generation.wrapping_sub(is_outdated.into());
        }
        if instrumentation == Instrumentation::Rows {
            query.instrument_rows();
        }
        let planning = JUST_PLANNED.take().filter(|&(planned, _)| planned == key);
        let planning_time = planning.map(|(_, time)| time).unwrap_or_default();
        Some(Execution::new(key, info, instrumentation, planning_time))
    }

    /// A cancelled execution never reaches `before_end`, so it is recorded when the abort frees its memory.
    fn after_start(mut execution: Execution, query: StartedQuery) {
        execution.identify(query);
        query.on_release(|id| {
            if let Some(execution) = take_execution(id)
                && let Some(result) = execution.cancelled()
            {
                record(&execution, &result);
            }
        });
        EXECUTIONS.with_borrow_mut(|all| all.insert(query.desc().id(), execution));
    }

    fn before_run(id: QueryDescId) -> bool {
        with_execution(id, Execution::resume).is_some()
    }

    fn after_run(id: QueryDescId, result: FetchResult) {
        with_execution(id, |execution| execution.pause(result));
    }

    fn on_cancel(id: QueryDescId) {
        with_execution(id, Execution::cancel);
    }

    fn before_end(query: StartedQuery) {
        if let Some(execution) = take_execution(query.desc().id())
            && let Some(result) = execution.finished(query)
        {
            record(&execution, &result);
        }
    }
}

/// Restarts a statement's history, and this copy of it, if one of its tables has been trained. Planning would notice
/// that too late: a reverted statement never looks its models up, and a cached plan is not planned at all.
fn check_for_training(key: StatementKey, history: &mut History) {
    let current = history.model_versions.current();
    if !history.model_versions.contains_all(&current) {
        statements::update(key, |entry| {
            entry.history.update_model_versions(&current);
            *history = entry.history;
        });
    }
}

fn with_execution<T>(id: QueryDescId, work: impl FnOnce(&mut Execution) -> T) -> Option<T> {
    EXECUTIONS.with_borrow_mut(|all| all.get_mut(&id).map(work))
}

fn take_execution(id: QueryDescId) -> Option<Execution> {
    EXECUTIONS
        .try_with(|all| all.borrow_mut().remove(&id))
        .ok()?
}

/// Adds an execution to its statement's history, and acts on what the guard or the corrections decide. This may run
/// during an abort, so it reads no catalog. It is not put off until later, since the client may disconnect first.
fn record(execution: &Execution, result: &ExecutionResult) {
    let (key, info) = (execution.key, execution.plan_info);
    let Some((before, after, message)) = statements::update(key, |entry| {
        entry.usage += result.total_ms as f32 + USAGE_PER_CALL;
        let before = entry.history.generation;
        let reason = reasons::of_decision(entry.history.add(result));
        let message = reason.map(|why| reasons::log_line(key.query_id, &why, &entry.text.read()));
        (before, entry.history.generation, message)
    }) else {
        return;
    };
    if after != before {
        planned_stmt::invalidate_plans(key.hash_value());
    }
    // A statement that has just become slow must be planned again, to list its unmodelled relations.
    let lacks_list =
        !info.lists_unmodelled && result.misestimate.is_some_and(Misestimate::is_serious);
    if after != info.generation || lacks_list {
        planned_stmt::invalidate_local_plans(info.key_hash);
    }
    if let Some(message) = message {
        report::log(&message);
    }
}
