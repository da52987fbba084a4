//! What watching does at each step of a statement, from planning to the end of execution.
//!
//! A call takes its bucket's lock at least three times: shared to plan and to start, and exclusively to be recorded.
//! Most calls of a quick statement that was handed back skip all of this; see [`quick_calls`].

use std::cell::{Cell, RefCell};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::bucket::Entry;
use super::choice::Side;
use super::execution::Execution;
use super::history::{Directions, ExecutionResult, Instrumentation, Misestimate, PlanningTime};
use super::key::{QueryKey, StatementKey};
use super::planning::Planning;
use super::plans::fingerprint;
use super::plans::info::PlanInfo;
use super::{query_text, quick_calls, reasons, statements, summarise};
use crate::pg::backend::{privileges, session};
use crate::pg::base::report;
use crate::pg::statement::{
    FetchResult, Interruption, PlannedStmt, PlannerCall, QueryDesc, QueryDescId,
};
use crate::pg::statement::{PlanningMode, StartedQuery, StatementHooks, planned_stmt, scanner};
use crate::settings;
use crate::store::persist::tables;

/// A plan of this cost takes about a millisecond or more.
const SLOW_COST: f64 = 200.0;
/// What an execution adds to its entry's usage, beside its milliseconds.
const USAGE_PER_CALL: f32 = 0.1;

thread_local! {
    static EXECUTIONS: RefCell<FxHashMap<QueryDescId, Execution>> = RefCell::default();
    /// The statement that was planned last and the time that took, which its execution adds to its own.
    static JUST_PLANNED: Cell<Option<(StatementKey, PlanningTime)>> = const { Cell::new(None) };
}

pub struct StatementWatcher;

impl StatementHooks for StatementWatcher {
    type Planning = Planning;
    type Starting = Execution;

    #[inline]
    fn is_on() -> bool {
        settings::is_watching()
    }

    /// Adds a new statement, and looks up how this one is to be planned.
    fn before_planning(call: PlannerCall) -> Option<Planning> {
        if !Self::is_on() {
            return None;
        }
        let (query, text) = (call.query(), call.text());
        let key = StatementKey::of(QueryKey::of(query, text)?);
        let look_up = |entry: &Entry| {
            let history = &entry.history;
            let lacks = (entry.summary.is_empty(), entry.plans.postgres.is_empty());
            (
                history.directions(),
                history.model_versions.may_be_outdated() || entry.has_outdated_pin(),
                lacks,
            )
        };
        let (mut directions, may_have_changed, (lacks_summary, lacks_plan_line)) =
            statements::read(key, look_up).unwrap_or_else(|| {
                // A query without tables is added only if it is executed, which most PL/pgSQL expressions never are.
                let reads_tables = query.may_read_tables();
                let mut directions = Directions::default();
                directions.overrides.disables_models = !reads_tables;
                (directions, reads_tables, (reads_tables, reads_tables))
            });
        if lacks_summary && query.may_read_tables() {
            let text = query_text::normalised(text, &scanner::constant_locations(query));
            let summary = summarise::summarise(query, call.params());
            statements::add(key, query.id(), &text, Some(summary));
        }
        if may_have_changed {
            statements::check_for_training(key);
            statements::check_pin(key);
            directions =
                statements::read(key, |entry| entry.history.directions()).unwrap_or(directions);
        }
        let has_temporary_table = key.query_id != query.id();
        Some(Planning::begin(
            key,
            call,
            directions,
            has_temporary_table,
            lacks_plan_line,
        ))
    }

    fn planning_mode(planning: &Planning) -> PlanningMode {
        planning.mode()
    }

    fn after_planning<'a>(
        planning: Planning,
        call: Option<PlannerCall<'a>>,
        plan: PlannedStmt<'a>,
    ) -> PlannedStmt<'a> {
        let (plan, time) = planning.end(call, plan);
        JUST_PLANNED.set(Some((planning.key, time)));
        plan
    }

    /// Decides what to measure of the execution.
    fn before_start(query: QueryDesc) -> Option<Execution> {
        let plan = query.plan();
        let mut info = PlanInfo::read(plan)?;
        let (key, provenance) = (StatementKey::of(info.query), info.provenance);
        let is_costly = plan.cost() >= SLOW_COST;
        let look_up = |entry: &Entry| {
            (
                entry.history.instrumentation(&provenance, is_costly),
                entry.has_outdated_pin(),
            )
        };
        let (instrumentation, has_outdated_pin) = statements::read(key, look_up).or_else(|| {
            let text = query_text::normalised(query.text(), &[]);
            statements::add(key, plan.query_id(), &text, None);
            statements::read(key, look_up)
        })?;
        if has_outdated_pin {
            statements::check_pin(key);
        }
        if info.key_hash != key.hash_value() {
            // The plan was cached under another role. It counts as outdated if either role has overrides.
            statements::check_for_training(key);
            let own = statements::read(key, |entry| entry.history.directions())?;
            let is_outdated = own.depends_on_role || info.depends_on_role;
            info.provenance.generation = own.generation.wrapping_sub(is_outdated.into());
        }
        if provenance
            .decisions()
            .any(|decision| decision.side == Side::Control)
        {
            statements::update(key, |entry| entry.history.begin_control(&provenance));
        }
        if instrumentation == Instrumentation::Rows {
            query.instrument_rows();
        }
        let planning = JUST_PLANNED.take().filter(|&(planned, _)| planned == key);
        let planning_time = planning.map(|(_, time)| time).unwrap_or_default();
        Some(Execution::start(
            key,
            info,
            instrumentation,
            planning_time,
            query,
        ))
    }

    /// An interrupted execution never reaches `before_end`, so it is recorded when the abort frees its memory.
    fn after_start(mut execution: Execution, query: StartedQuery) {
        execution.pause(FetchResult::NoMovement);
        query.on_release(|id| {
            if let Some(execution) = take_execution(id)
                && let Some(result) = execution.interrupted()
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

    fn on_interruption(id: QueryDescId, interruption: Interruption) {
        with_execution(id, |execution| execution.interrupt(interruption));
    }

    fn before_end(query: StartedQuery) {
        if let Some(execution) = take_execution(query.desc().id()) {
            finish(&execution, query);
        }
    }

    fn before_slow_end(query: StartedQuery, elapsed: Duration, spent: Duration) {
        let Some(info) = PlanInfo::read(query.desc().plan()) else {
            return;
        };
        let (key, planning) = (
            StatementKey::of(info.query),
            PlanningTime {
                elapsed,
                ..PlanningTime::default()
            },
        );
        let mut execution =
            Execution::start(key, info, Instrumentation::WallTime, planning, query.desc());
        execution.set_elapsed(spent);
        finish(&execution, query);
    }
}

/// Records an execution that has ended normally, and starts any custom plans that this calls for.
fn finish(execution: &Execution, query: StartedQuery) {
    let (result, plan) = (execution.finished(query), query.desc().plan());
    let forces_custom_plans = result.is_some_and(|result| record(execution, &result));
    let force = || tables::are_installed() && plan.force_custom_plans(fingerprint::tag_of(plan));
    if forces_custom_plans && settings::is_enabled() && !force() {
        statements::update(execution.key, |entry| {
            entry.history.custom.candidate_is_impossible()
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

/// Adds an execution to its statement's history, and invalidates the plans that this outdates. It may run during an
/// abort, so it reads no catalog. It is not put off until later, since the client may disconnect first.
/// Returns whether custom plans are to take the place of the plan that ran.
fn record(execution: &Execution, result: &ExecutionResult) -> bool {
    let (key, info, now) = (
        execution.key,
        execution.plan_info,
        session::seconds_since_1970(session::statement_start()),
    );
    // A misestimated plan must be made again, to list its estimates.
    let mut lacks_listed_estimates = info.provenance.was_enabled
        && !info.lists_estimates
        && result.misestimate.is_some_and(Misestimate::is_serious);
    let Some((effects, message, fast_path_counter)) =
        statements::update_with_counter(key, |entry, counter| {
            if let Some(quick) = quick_calls::take(key, counter) {
                entry.usage += quick.calls as f32 * USAGE_PER_CALL;
                entry.history.add_quick_calls(quick, result.is_generic);
            }
            entry.usage += result.total_ms as f32 + USAGE_PER_CALL;
            entry.history.last_call = Some(now);
            entry.history.login_role = privileges::login_role().to_u32();
            entry
                .history
                .note_row_security(settings::serves_under_row_security());
            entry.history.wants_listed_estimates = lacks_listed_estimates;
            lacks_listed_estimates &= entry.history.directions().overrides.lists_estimates;
            let effects = entry.history.add(result);
            let reason = effects.slower.and_then(|_| reasons::of(&entry.history));
            let message =
                reason.map(|why| reasons::log_line(entry.query_id, &why, &entry.text.read()));
            let may_take_fast_path = entry.history.may_take_fast_path(&result.provenance)
                && !entry.history.model_versions.may_be_outdated();
            (effects, message, may_take_fast_path.then_some(counter))
        })
    else {
        return false;
    };
    let is_own_plan = info.key_hash == key.hash_value();
    if let Some(counter) = fast_path_counter
        && !info.depends_on_role
        && is_own_plan
    {
        quick_calls::permit(key, info, execution.query_id, counter);
    }
    if effects.outdates_all_plans {
        planned_stmt::invalidate_plans(key.hash_value());
    }
    // A plan that another role made would only be made again by that role, with no regard for this one's trials.
    let is_outdated = effects.is_of_old_generation
        || (is_own_plan && (effects.outdates_own_plan || lacks_listed_estimates));
    if info.provenance.is_cacheable && is_outdated {
        planned_stmt::invalidate_local_plans(info.key_hash);
    }
    if let Some(message) = message {
        report::log(&message);
    }
    effects.forces_custom_plans && is_own_plan
}
