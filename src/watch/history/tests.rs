//! What a statement's history makes of a series of executions.

use serde_json::json;

use super::Estimator::{Corrected, Learned, Postgres};
use super::Instrumentation::{CpuTime, Rows, WallTime};
use super::*;

/// Returns an execution of a current plan, in which each estimator has a plan of its own.
fn execution(history: &History, estimator: Estimator, ms: f32) -> ExecutionResult {
    ExecutionResult {
        estimator,
        was_enabled: true,
        generation: history.generation,
        total_ms: ms.into(),
        is_slow: f64::from(ms) >= SLOW_MS,
        timing: Some(Timing {
            ms,
            plan: estimator as u32,
            constants: 0,
            rows: None,
            is_cancelled: false,
        }),
        misestimate: None,
        unmodelled_errors: Vec::new(),
    }
}

fn add(history: &mut History, times: usize, estimator: Estimator, ms: f32) {
    (0..times).for_each(|_| _ = history.add(&execution(history, estimator, ms)));
}

/// Adds a slow execution in which an unmodelled relation has `q_error` times its estimated rows.
fn add_counted(history: &mut History, q_error: f32) {
    let mut result = execution(history, Postgres, 10.0);
    result.misestimate.get_or_insert_default().q_error = Some(q_error);
    result.unmodelled_errors = vec![Correction {
        fingerprint: 1,
        factor: q_error,
    }];
    history.add(&result);
}

fn version(model: u32) -> ModelVersions {
    let mut slots = vec![json!(null); 24];
    slots[0] = json!({ "relation": 16384, "model": model });
    serde_json::from_value(slots.into()).unwrap()
}

#[test]
fn a_quick_statement_is_measured_at_first_and_then_rarely() {
    let mut history = History::default();
    assert_eq!(history.instrumentation(Postgres, true), Rows);
    for call in 0..200 {
        let expected = if call < 8 || call % 64 == 0 {
            CpuTime
        } else {
            WallTime
        };
        assert_eq!(
            history.instrumentation(Postgres, false),
            expected,
            "call {call}"
        );
        add(&mut history, 1, Postgres, 0.1);
    }
    assert!(!history.plan_overrides().lists_unmodelled);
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
        assert_eq!(
            history.instrumentation(Postgres, false),
            expected,
            "call {call}"
        );
        add_counted(&mut history, 1.0);
    }
    assert!(history.plan_overrides().lists_unmodelled);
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
fn a_reversion_outdates_plans_and_lasts_until_a_training() {
    let mut history = History::default();
    history.update_model_versions(&version(1));
    add(&mut history, 1, Postgres, 10.0);
    add(&mut history, 3, Learned, 100.0);
    history.update_model_versions(&version(1));
    assert!(history.plan_overrides().disables_models);
    assert_eq!((history.estimator(), history.generation), (Postgres, 1));

    history.update_model_versions(&version(2));
    assert!(!history.has_overrides());
    assert_eq!((history.estimator(), history.generation), (Learned, 2));
    assert_eq!((history.calls, history.total_ms()), (4, 10.0));
}

#[test]
fn an_outdated_plan_is_totalled_but_not_judged() {
    let mut history = History::default();
    add(&mut history, 1, Postgres, 10.0);
    let mut outdated = execution(&history, Learned, 100.0);
    outdated.generation = 9;
    assert!((0..5).all(|_| history.add(&outdated) == Decision::default()));
    assert_eq!(history.tally(Learned).mean_ms(), Some(100.0));
}

#[test]
fn corrections_are_learned_and_then_banned_if_their_plan_is_slower() {
    let mut history = History::default();
    (0..2).for_each(|_| add_counted(&mut history, 100.0));
    assert!(history.plan_overrides().has_corrections());
    assert_eq!((history.estimator(), history.generation), (Corrected, 1));

    add(&mut history, 3, Corrected, 100.0);
    (0..2).for_each(|_| add_counted(&mut history, 100.0));
    assert!(!history.has_overrides());
    assert_eq!((history.estimator(), history.generation), (Postgres, 2));
}
