//! What a statement's history makes of a series of executions.

use serde_json::json;

use super::Estimator::{Corrected, Learned, Postgres};
use super::Instrumentation::{CpuTime, Rows, WallTime};
use super::*;
use crate::watch::choice::Decision;
use crate::watch::choice::class::{Agreement, ClassKey};
use crate::watch::corrections::Observation;

/// Returns an execution of a current plan. Each estimator has a plan of its own, and all calls have the same constants.
fn execution(history: &History, estimator: Estimator, ms: f32) -> ExecutionResult {
    let key = |estimator| ClassKey::new(estimator as u32, 100.0);
    let decision = Decision {
        class: key(estimator),
        agreement: Agreement::Different(key(Postgres)),
        side: Side::Candidate,
    };
    ExecutionResult {
        provenance: Provenance {
            estimator,
            model_use: if estimator == Postgres {
                ModelUse::NoModel
            } else {
                ModelUse::Consulted
            },
            was_enabled: true,
            is_cacheable: false,
            were_custom_plans_wanted: false,
            generation: history.generation,
            models: (estimator != Postgres).then_some(decision),
            custom: None,
        },
        planning: PlanningTime::default(),
        total_ms: ms.into(),
        is_slow: f64::from(ms) >= SLOW_MS,
        is_generic: false,
        timing: Some(Timing {
            ms,
            constants: Some(0),
            plan: (estimator == Postgres).then(|| key(Postgres)),
            ..Timing::default()
        }),
        misestimate: None,
        observations: Vec::new(),
    }
}

fn add(history: &mut History, times: usize, estimator: Estimator, ms: f32) {
    (0..times).for_each(|_| _ = history.add(&execution(history, estimator, ms)));
}

fn instrumentation(history: &History, is_costly: bool) -> Instrumentation {
    history.instrumentation(&execution(history, Postgres, 0.0).provenance, is_costly)
}

/// Returns the history of a statement that took `ms` under PostgreSQL's estimates, and whose table was then trained.
fn trained_after(ms: f32) -> History {
    let mut history = History::default();
    history.update_model_versions(&version(0));
    add(&mut history, 1, Postgres, ms);
    assert!(history.directions().overrides.disables_models);
    history.update_model_versions(&version(1));
    history
}

/// Adds a slow execution in which a relation has `q_error` times its estimated rows.
fn add_counted(history: &mut History, q_error: f32) {
    let mut result = execution(history, Postgres, 10.0);
    result.misestimate.get_or_insert_default().q_error = Some(q_error);
    result.observations = vec![Observation {
        estimated: 100.0,
        actual: 100.0 * q_error,
        ran_to_end: true,
        ..Observation::default()
    }];
    history.add(&result);
}

fn version(model: u32) -> ModelVersions {
    let mut slots = vec![json!(null); 24];
    slots[0] = json!({ "relation": 16384, "model": model });
    serde_json::from_value(slots.into()).unwrap()
}

#[test]
fn a_quick_statement_has_its_cpu_time_measured_only_at_first() {
    let mut history = History::default();
    assert_eq!(instrumentation(&history, true), Rows);
    for call in 0..200 {
        let expected = if call < 8 { CpuTime } else { WallTime };
        assert_eq!(instrumentation(&history, false), expected, "call {call}");
        add(&mut history, 1, Postgres, 0.1);
    }
    assert!(!history.directions().overrides.lists_estimates);
}

#[test]
fn a_slow_statement_is_counted_three_times_and_then_rarely() {
    let mut history = History::default();
    add(&mut history, 1, Postgres, 10.0);
    for call in 1..50 {
        let expected = if call <= 3 || call % 16 == 0 {
            Rows
        } else {
            CpuTime
        };
        assert_eq!(instrumentation(&history, false), expected, "call {call}");
        assert!(expected != Rows || history.directions().overrides.lists_estimates);
        add_counted(&mut history, 1.0);
    }
}

#[test]
fn the_worst_misestimate_expires() {
    let mut history = History::default();
    let worst = |history: &History| history.tally(Postgres).worst.unwrap().q_error;
    add_counted(&mut history, 100.0);
    (0..7).for_each(|_| add_counted(&mut history, 2.0));
    assert_eq!(worst(&history), Some(100.0));
    add_counted(&mut history, 2.0);
    assert_eq!(worst(&history), Some(2.0));
}

#[test]
fn a_slower_plan_is_logged_once_and_is_still_known_after_a_training() {
    let mut history = trained_after(10.0);
    assert_eq!(history.estimator(), Learned);
    let effects = [0; 2].map(|_| history.add(&execution(&history, Learned, 100.0)));
    assert_eq!(
        effects.map(|effects| effects.outdates_all_plans),
        [false, true]
    );
    assert_eq!(
        effects[1].slower.map(|evidence| evidence.expected_ms),
        Some(10.0)
    );
    assert!(history.directions().overrides.disables_models);
    assert_eq!(history.estimator(), Postgres);

    history.update_model_versions(&version(2));
    assert!(
        !history.directions().overrides.disables_models && history.directions().depends_on_role
    );
    assert_eq!(
        (history.estimator(), history.calls, history.total_ms()),
        (Postgres, 3, 10.0)
    );
}

#[test]
fn an_earlier_call_is_a_baseline_only_if_it_was_alike() {
    let saved_ms = |constants, rows| {
        let mut history = History::default();
        for (estimator, ms, constants, rows) in
            [(Postgres, 10.0, 0, 100.0), (Learned, 4.0, constants, rows)]
        {
            history.models.restart();
            let mut result = execution(&history, estimator, ms);
            let timing = result.timing.as_mut().unwrap();
            (timing.constants, timing.rows) = (Some(constants), Some(rows));
            history.add(&result);
        }
        history.saved_ms()
    };
    assert_eq!(
        [saved_ms(0, 100.0), saved_ms(1, 150.0), saved_ms(1, 5.0)],
        [Some(6.0), Some(6.0), None]
    );
}

#[test]
fn an_outdated_plan_is_totalled_but_not_judged() {
    let mut history = trained_after(10.0);
    let mut outdated = execution(&history, Learned, 100.0);
    outdated.provenance.generation = 9;
    assert!((0..5).all(|_| history.add(&outdated).is_of_old_generation));
    assert_eq!(
        (history.tally(Learned).mean_ms(), history.saved_ms()),
        (Some(100.0), None)
    );
}

#[test]
fn corrections_are_learned_and_then_banned_if_their_plan_is_slower() {
    let mut history = History::default();
    (0..2).for_each(|_| add_counted(&mut history, 100.0));
    assert!(!history.directions().overrides.corrections.is_empty());
    assert_eq!((history.estimator(), history.generation), (Corrected, 1));

    add(&mut history, 1, Corrected, 100.0);
    (0..2).for_each(|_| add_counted(&mut history, 100.0));
    assert!(!history.corrections.are_in_use());
    assert_eq!((history.estimator(), history.generation), (Postgres, 2));
}

#[test]
fn custom_plans_are_tried_once_a_generic_plan_has_been_slow() {
    let mut history = History::default();
    let mut run_generic = |ms| {
        let mut result = execution(&history, Postgres, ms);
        result.is_generic = true;
        (
            history.add(&result).forces_custom_plans,
            history.custom.state,
        )
    };
    assert_eq!(run_generic(0.1), (false, State::Untried));
    assert_eq!(run_generic(3.0), (true, State::Preferred));
}
