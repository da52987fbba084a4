//! What watching does around a statement, in the order in which the statement meets it.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use monom_pipeline::workload::logged;
use rustc_hash::FxHashMap;

use super::execution::Execution;
use super::guard::{Decision, Estimator};
use super::history::{ExecutionResult, Instrumentation};
use super::model_versions::ModelVersions;
use super::plan_info::{Listed, PlanInfo};
use super::statements::StatementKey;
use super::{reasons, statements, summarise};
use crate::pg::base::report;
use crate::pg::nodes::{Params, SourceText};
use crate::pg::statement::{
    FetchResult, PlannedStmt, Query, QueryDesc, QueryDescId, StatementHooks, planned_stmt,
};
use crate::planner::overrides;
use crate::planner::overrides::{PlanOverrides, PlanningId};
use crate::settings;
use crate::store::persist::tables;

/// A plan of this cost takes about a millisecond or more.
const SLOW_COST: f64 = 200.0;

thread_local! {
    static RUNS: RefCell<FxHashMap<QueryDescId, Execution>> = RefCell::default();
    /// The last planning's shape and time, which its run adds to its own.
    static JUST_PLANNED: Cell<Option<(StatementKey, Duration)>> = const { Cell::new(None) };
}

pub struct StatementWatcher;

#[derive(Clone, Copy)]
pub struct Planning {
    key: StatementKey,
    ticket: PlanningId,
    epoch: u8,
    is_detailed: bool,
    is_steered: bool,
    began: Instant,
}

/// What a shape's record says of its next planning.
#[derive(Clone, Copy)]
struct Brief {
    directions: PlanOverrides,
    epoch: u8,
    has_outline: bool,
}

impl StatementHooks for StatementWatcher {
    type Planning = Planning;
    type Starting = Execution;

    /// 1. Outline a new shape, and tell the planner whose estimates this one gets.
    fn before_planning<'a>(
        query: Query<'a>,
        text: SourceText<'a>,
        arguments: Params<'a>,
    ) -> Option<Planning> {
        settings::is_watching().then_some(())?;
        let key = StatementKey::of(query.id(), query.tables_hash())?;
        let mut brief = Brief::of(key);
        if !brief.has_outline && query.may_read_tables() {
            add_shape(key, text)?;
            statements::set_summary(key, summarise::summarise(query, arguments));
        }
        if brief.directions.disables_models || brief.directions.has_corrections() {
            look_for_new_models(key);
            brief = Brief::of(key);
        }
        let mut directions = brief.directions;
        if directions.has_corrections() && !(settings::is_enabled() && tables::are_installed()) {
            directions.corrections = Default::default();
        }
        Some(Planning {
            key,
            ticket: overrides::begin(directions),
            epoch: brief.epoch,
            is_detailed: directions.lists_unmodelled,
            is_steered: directions.disables_models || directions.has_corrections(),
            began: Instant::now(),
        })
    }

    /// 2. Note in the plan how it was made.
    fn after_planning(planning: Planning, plan: PlannedStmt) {
        let Some(mut findings) = overrides::end(planning.ticket) else {
            return;
        };
        JUST_PLANNED.set(Some((planning.key, planning.began.elapsed())));
        if !findings.tables.is_empty() {
            note_trainings(planning.key, &ModelVersions::of(findings.tables));
        }
        if planning.is_steered {
            plan.set_depends_on_role();
        }
        // A database without the extension is only watched.
        let may_have_factors = || !planning.key.has_borrowed_rights() && tables::are_installed();
        if !findings.unmodelled.is_empty() && !may_have_factors() {
            findings.unmodelled.clear();
        }
        let note = PlanInfo {
            estimator: match (findings.is_corrected, findings.is_learned) {
                (true, _) => Estimator::Corrected,
                (false, true) => Estimator::Learned,
                (false, false) => Estimator::Postgres,
            },
            was_enabled: settings::is_enabled(),
            is_detailed: planning.is_detailed,
            epoch: planning.epoch,
            is_steered: planning.is_steered,
            label: planning.key.label(),
            tables: planning.key.tables,
        };
        let opaque = findings.unmodelled.iter().filter_map(|opaque| {
            Some(Listed {
                number: plan.rti_of(opaque.rte_id)?,
                place: opaque.fingerprint,
            })
        });
        note.leave(plan, opaque);
    }

    /// 3. Decide how closely to look at the run.
    fn before_start(run: QueryDesc) -> Option<Execution> {
        let plan = run.plan();
        let mut note = PlanInfo::read(plan).filter(|_| settings::is_watching())?;
        let key = StatementKey::of(plan.query_id(), note.tables)?;
        let looks_slow = plan.cost() >= SLOW_COST;
        let look = || {
            statements::with_entry(key, |shape| {
                shape.history.instrumentation(note.estimator, looks_slow)
            })
        };
        let attention = look().or_else(|| {
            add_shape(key, run.text())?;
            look()
        })?;
        if note.label != key.label() {
            // It was cached under another role, and will do only if neither is steered.
            look_for_new_models(key);
            let (epoch, is_steered) = statements::with_entry(key, |shape| {
                (shape.history.epoch, shape.history.is_steered())
            })?;
            note.epoch = epoch.wrapping_sub((is_steered || note.is_steered).into());
        }
        if attention == Instrumentation::Rows {
            run.instrument_rows();
        }
        let planning = JUST_PLANNED.take().filter(|&(planned, _)| planned == key);
        let planning = planning.map(|(_, time)| time).unwrap_or_default();
        Some(Execution::new(key, note, attention, planning))
    }

    fn after_start(mut running: Execution, run: QueryDesc) {
        running.identify(run);
        run.on_release(|run| {
            if let Some(running) = take(run)
                && let Some(outcome) = running.cut_short()
            {
                record(&running, &outcome);
            }
        });
        RUNS.with_borrow_mut(|runs| runs.insert(run.id(), running));
    }

    /// 4. Time it.
    fn before_run(run: QueryDesc) -> bool {
        with_running(run, Execution::resume).is_some()
    }

    fn after_run(run: QueryDesc, progress: FetchResult) {
        with_running(run, |running| running.pause(progress));
    }

    fn on_cancel(run: QueryDesc) {
        with_running(run, Execution::cancel);
    }

    /// 5. Record it. One that was cancelled never gets here, and is recorded when its memory goes.
    fn before_end(run: QueryDesc) {
        if let Some(running) = take(run.id())
            && let Some(outcome) = running.finished(run)
        {
            record(&running, &outcome);
        }
    }
}

impl Brief {
    fn of(key: StatementKey) -> Self {
        let new = Self {
            directions: PlanOverrides {
                lists_unmodelled: true,
                ..PlanOverrides::default()
            },
            epoch: 0,
            has_outline: false,
        };
        let known = statements::with_entry(key, |shape| {
            let record = &shape.history;
            let is_withheld = record.guard.state.is_reverted();
            Self {
                directions: PlanOverrides {
                    disables_models: is_withheld,
                    lists_unmodelled: record.has_been_slow || record.calls == 0,
                    corrections: record
                        .corrections
                        .in_use
                        .map(|known| known.filter(|_| !is_withheld)),
                },
                epoch: record.epoch,
                has_outline: shape.has_summary(),
            }
        });
        known.unwrap_or(new)
    }
}

/// `None` for the statements of our own triggers and procedures.
fn add_shape(key: StatementKey, text: SourceText) -> Option<()> {
    let text = text.read();
    let is_ours = ["monom_internal.", "pg_event_trigger_"]
        .iter()
        .any(|name| text.contains(name));
    (!is_ours).then(|| statements::add(key, &logged::normalised(&text)))
}

fn note_trainings(key: StatementKey, present: &ModelVersions) {
    statements::with_entry(key, |shape| shape.history.update_model_versions(present));
}

/// For when planning would be too late to tell.
fn look_for_new_models(key: StatementKey) {
    if let Some(known) = statements::with_entry(key, |shape| shape.history.model_versions) {
        note_trainings(key, &known.now());
    }
}

fn with_running<T>(run: QueryDesc, work: impl FnOnce(&mut Execution) -> T) -> Option<T> {
    RUNS.with_borrow_mut(|runs| runs.get_mut(&run.id()).map(work))
}

fn take(run: QueryDescId) -> Option<Execution> {
    RUNS.try_with(|runs| runs.borrow_mut().remove(&run)).ok()?
}

/// May be called while a transaction aborts.
fn record(running: &Execution, outcome: &ExecutionResult) {
    let (key, note) = (running.key, running.note);
    let Some((earlier_epoch, decision, epoch)) = statements::with_entry(key, |shape| {
        shape.add_worth(outcome.total_ms);
        (
            shape.history.epoch,
            shape.history.add(outcome),
            shape.history.epoch,
        )
    }) else {
        return;
    };
    // A shape that has just become slow must be planned once more, to list its opaque relations.
    let lacks_details =
        !note.is_detailed && outcome.misestimate.is_some_and(|off| off.is_serious());
    if epoch != earlier_epoch {
        planned_stmt::invalidate_plans(key.label());
    }
    if epoch != note.epoch || lacks_details {
        planned_stmt::invalidate_local_plans(note.label);
    }
    if decision != Decision::default() {
        let text = statements::text(key).unwrap_or_default();
        report::log(&reasons::for_log(decision, key.query_id, &text));
    }
}
