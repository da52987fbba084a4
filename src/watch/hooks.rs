//! What watching does around a statement, in the order in which the statement meets it.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use monom_pipeline::workload::logged;
use rustc_hash::FxHashMap;

use super::execution::Running;
use super::guard::{Decision, Estimator};
use super::history::{Attention, Outcome};
use super::model_versions::Trainings;
use super::plan_info::{Listed, Note};
use super::statements::Key;
use super::{reasons, statements, summarise};
use crate::pg::base::report;
use crate::pg::nodes::params::{Arguments, SourceText};
use crate::pg::statement::hooks::{Progress, Watcher};
use crate::pg::statement::planned_stmt;
use crate::pg::statement::planned_stmt::FinishedPlan;
use crate::pg::statement::query::Query;
use crate::pg::statement::query_desc::Run;
use crate::planner::overrides;
use crate::planner::overrides::{Directions, Ticket};
use crate::settings;
use crate::store::persist::tables;

/// A plan of this cost takes about a millisecond or more.
const SLOW_COST: f64 = 200.0;

thread_local! {
    static RUNS: RefCell<FxHashMap<Run, Running>> = RefCell::default();
    /// The last planning's shape and time, which its run adds to its own.
    static JUST_PLANNED: Cell<Option<(Key, Duration)>> = const { Cell::new(None) };
}

pub struct StatementWatcher;

#[derive(Clone, Copy)]
pub struct Planning {
    key: Key,
    ticket: Ticket,
    epoch: u8,
    is_detailed: bool,
    is_steered: bool,
    began: Instant,
}

/// What a shape's record says of its next planning.
#[derive(Clone, Copy)]
struct Brief {
    directions: Directions,
    epoch: u8,
    has_outline: bool,
}

impl Watcher for StatementWatcher {
    type Planning = Planning;
    type Starting = Running;

    /// 1. Outline a new shape, and tell the planner whose estimates this one gets.
    fn planning(query: Query, text: SourceText, arguments: Arguments) -> Option<Planning> {
        settings::is_watching().then_some(())?;
        let key = Key::of(query.id(), query.tables_hash())?;
        let mut brief = Brief::of(key);
        if !brief.has_outline && query.may_read_tables() {
            add_shape(key, text)?;
            statements::set_outline(key, summarise::outline(query, arguments));
        }
        if brief.directions.is_withheld || brief.directions.has_factors() {
            look_for_new_models(key);
            brief = Brief::of(key);
        }
        let mut directions = brief.directions;
        if directions.has_factors() && !(settings::is_enabled() && tables::are_installed()) {
            directions.factors = Default::default();
        }
        Some(Planning {
            key,
            ticket: overrides::begin(directions),
            epoch: brief.epoch,
            is_detailed: directions.lists_opaque,
            is_steered: directions.is_withheld || directions.has_factors(),
            began: Instant::now(),
        })
    }

    /// 2. Note in the plan how it was made.
    fn planned(planning: Planning, plan: FinishedPlan) {
        let Some(mut findings) = overrides::end(planning.ticket) else {
            return;
        };
        JUST_PLANNED.set(Some((planning.key, planning.began.elapsed())));
        if !findings.tables.is_empty() {
            note_trainings(planning.key, &Trainings::of(findings.tables));
        }
        if planning.is_steered {
            plan.tie_to_role();
        }
        // A database without the extension is only watched.
        let may_have_factors = || !planning.key.has_borrowed_rights() && tables::are_installed();
        if !findings.opaque.is_empty() && !may_have_factors() {
            findings.opaque.clear();
        }
        let note = Note {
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
        let opaque = findings.opaque.iter().filter_map(|opaque| {
            Some(Listed {
                number: plan.number_of(opaque.name)?,
                place: opaque.place,
            })
        });
        note.leave(plan, opaque);
    }

    /// 3. Decide how closely to look at the run.
    fn starting(run: Run) -> Option<Running> {
        let plan = run.plan();
        let mut note = Note::read(plan).filter(|_| settings::is_watching())?;
        let key = Key::of(plan.query_id(), note.tables)?;
        let looks_slow = plan.cost() >= SLOW_COST;
        let look = || {
            statements::with(key, |shape| {
                shape.record.attention(note.estimator, looks_slow)
            })
        };
        let attention = look().or_else(|| {
            add_shape(key, run.text())?;
            look()
        })?;
        if note.label != key.label() {
            // It was cached under another role, and will do only if neither is steered.
            look_for_new_models(key);
            let (epoch, is_steered) =
                statements::with(key, |shape| (shape.record.epoch, shape.record.is_steered()))?;
            note.epoch = epoch.wrapping_sub((is_steered || note.is_steered).into());
        }
        if attention == Attention::Counting {
            run.count_rows();
        }
        let planning = JUST_PLANNED.take().filter(|&(planned, _)| planned == key);
        let planning = planning.map(|(_, time)| time).unwrap_or_default();
        Some(Running::new(key, note, attention, planning))
    }

    fn started(mut running: Running, run: Run) {
        running.identify(run);
        run.on_release(|run| {
            if let Some(running) = take(run)
                && let Some(outcome) = running.cut_short()
            {
                record(&running, &outcome);
            }
        });
        RUNS.with_borrow_mut(|runs| runs.insert(run, running));
    }

    /// 4. Time it.
    fn resumed(run: Run) -> bool {
        with_running(run, Running::resume).is_some()
    }

    fn paused(run: Run, progress: Progress) {
        with_running(run, |running| running.pause(progress));
    }

    fn cancelled(run: Run) {
        with_running(run, Running::cancel);
    }

    /// 5. Record it. One that was cancelled never gets here, and is recorded when its memory goes.
    fn ending(run: Run) {
        if let Some(running) = take(run)
            && let Some(outcome) = running.finished(run)
        {
            record(&running, &outcome);
        }
    }
}

impl Brief {
    fn of(key: Key) -> Self {
        let new = Self {
            directions: Directions {
                lists_opaque: true,
                ..Directions::default()
            },
            epoch: 0,
            has_outline: false,
        };
        let known = statements::with(key, |shape| {
            let record = &shape.record;
            let is_withheld = record.guard.standing.is_returned();
            Self {
                directions: Directions {
                    is_withheld,
                    lists_opaque: record.has_been_slow || record.calls == 0,
                    factors: record
                        .factors
                        .in_use
                        .map(|known| known.filter(|_| !is_withheld)),
                },
                epoch: record.epoch,
                has_outline: shape.has_outline(),
            }
        });
        known.unwrap_or(new)
    }
}

/// `None` for the statements of our own triggers and procedures.
fn add_shape(key: Key, text: SourceText) -> Option<()> {
    let text = text.read();
    let is_ours = ["monom_internal.", "pg_event_trigger_"]
        .iter()
        .any(|name| text.contains(name));
    (!is_ours).then(|| statements::add(key, &logged::normalised(&text)))
}

fn note_trainings(key: Key, present: &Trainings) {
    statements::with(key, |shape| shape.record.note_trainings(present));
}

/// For when planning would be too late to tell.
fn look_for_new_models(key: Key) {
    if let Some(known) = statements::with(key, |shape| shape.record.trainings) {
        note_trainings(key, &known.now());
    }
}

fn with_running<T>(run: Run, work: impl FnOnce(&mut Running) -> T) -> Option<T> {
    RUNS.with_borrow_mut(|runs| runs.get_mut(&run).map(work))
}

fn take(run: Run) -> Option<Running> {
    RUNS.try_with(|runs| runs.borrow_mut().remove(&run)).ok()?
}

/// May be called while a transaction aborts.
fn record(running: &Running, outcome: &Outcome) {
    let (key, note) = (running.key, running.note);
    let Some((earlier_epoch, decision, epoch)) = statements::with(key, |shape| {
        shape.add_worth(outcome.total_ms);
        (
            shape.record.epoch,
            shape.record.add(outcome),
            shape.record.epoch,
        )
    }) else {
        return;
    };
    // A shape that has just become slow must be planned once more, to list its opaque relations.
    let lacks_details =
        !note.is_detailed && outcome.misestimate.is_some_and(|off| off.is_serious());
    if epoch != earlier_epoch {
        planned_stmt::make_again(key.label());
    }
    if epoch != note.epoch || lacks_details {
        planned_stmt::make_again_here(note.label);
    }
    if decision != Decision::default() {
        let text = statements::text(key).unwrap_or_default();
        report::log(&reasons::for_log(decision, key.query_id, &text));
    }
}
