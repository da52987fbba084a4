//! The guard's rule, on executions with seeded noise.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Estimator::{Corrected, Learned, Postgres};
use super::{Estimator, Guard, GuardState, Timing};

const SEEDS: u64 = 200;

fn run(estimator: Estimator, ms: f32) -> Timing {
    Timing {
        ms,
        plan: estimator as u32,
        constants: 0,
        rows: Some(100.0),
        is_cancelled: false,
    }
}

fn with_postgres_at(ms: f32) -> Guard {
    let mut guard = Guard::default();
    guard.add(Postgres, run(Postgres, ms));
    guard
}

/// Returns how many executions it takes to change the guard's state, or `None` if 300 do not.
fn runs_until_change(
    guard: &mut Guard,
    estimator: Estimator,
    mut next: impl FnMut() -> Timing,
) -> Option<u32> {
    (1..=300).find(|_| guard.add(estimator, next()).new_state.is_some())
}

#[test]
fn a_slower_plan_is_reverted_within_five_runs_despite_noise() {
    for seed in 0..SEEDS {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut guard = with_postgres_at(20.0 * random.random_range(1.0..1.5));
        let slower = || run(Learned, 60.0 * random.random_range(1.0..1.5));
        assert!(runs_until_change(&mut guard, Learned, slower).is_some_and(|runs| runs <= 4));
        assert!(guard.state.is_reverted());
    }
}

#[test]
fn noise_and_a_cold_start_revert_nothing() {
    for seed in 0..SEEDS {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut guard = with_postgres_at(20.0);
        let mut number = 0;
        let as_fast = || {
            number += 1;
            let is_cold = number <= 2 || number % 9 == 0 && number > 9;
            let usual = 20.0 * random.random_range(0.7..1.6);
            run(Learned, if is_cold { 50.0 * usual } else { usual })
        };
        assert_eq!(
            runs_until_change(&mut guard, Learned, as_fast),
            None,
            "seed {seed}"
        );
    }
}

#[test]
fn constants_that_select_more_rows_are_allowed_more_time() {
    for seed in 0..SEEDS {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut draw = |estimator: Estimator, max_digits: f32, ms_per_row: f32| {
            let rows = 10_f32.powf(random.random_range(0.0..max_digits));
            let ms = (0.1 + ms_per_row * rows) * random.random_range(1.0..1.5);
            Timing {
                constants: random.random(),
                rows: (ms > 0.5).then_some(rows),
                ..run(estimator, ms)
            }
        };
        // PostgreSQL has seen only light constants.
        let mut guard = Guard::default();
        for _ in 0..8 {
            guard.add(Postgres, draw(Postgres, 3.0, 0.002));
        }
        let as_fast = || draw(Learned, 6.0, 0.002);
        assert_eq!(
            runs_until_change(&mut guard, Learned, as_fast),
            None,
            "seed {seed}"
        );
        let slower = || {
            let run = draw(Learned, 3.0, 0.002);
            Timing {
                ms: run.ms + 200.0,
                ..run
            }
        };
        assert!(runs_until_change(&mut guard, Learned, slower).is_some_and(|runs| runs <= 5));
    }
}

#[test]
fn the_same_plan_is_never_to_blame() {
    let same = || Timing {
        plan: Postgres as u32,
        ..run(Learned, 5000.0)
    };
    assert_eq!(
        runs_until_change(&mut with_postgres_at(1.0), Learned, same),
        None
    );
}

#[test]
fn timeouts_count_double_unless_postgres_would_have_met_them_too() {
    let timeout = || Timing {
        is_cancelled: true,
        rows: None,
        ..run(Learned, 1000.0)
    };
    assert_eq!(
        runs_until_change(&mut with_postgres_at(800.0), Learned, timeout),
        Some(2)
    );
    assert_eq!(
        runs_until_change(&mut with_postgres_at(1200.0), Learned, timeout),
        None
    );
    let mut guard = Guard::default();
    guard.add(
        Postgres,
        Timing {
            is_cancelled: true,
            ..run(Postgres, 100.0)
        },
    );
    assert_eq!(
        runs_until_change(&mut guard, Learned, || run(Learned, 900.0)),
        None
    );
}

#[test]
fn a_wrong_reversion_is_undone_once_and_a_training_starts_over() {
    let mut guard = with_postgres_at(10.0);
    assert_eq!(
        runs_until_change(&mut guard, Learned, || run(Learned, 100.0)),
        Some(3)
    );
    assert_eq!(
        runs_until_change(&mut guard, Postgres, || run(Postgres, 1000.0)),
        Some(3)
    );
    assert!(matches!(guard.state, GuardState::Reinstated(_)));
    assert_eq!(
        runs_until_change(&mut guard, Learned, || run(Learned, 100.0)),
        None
    );
    assert_eq!(
        runs_until_change(&mut guard, Learned, || run(Learned, 9000.0)),
        Some(3)
    );
    assert_eq!(
        runs_until_change(&mut guard, Postgres, || run(Postgres, 1e6)),
        None
    );
    assert!(matches!(guard.state, GuardState::RevertedForGood(_)));
    guard.start_again();
    assert_eq!(guard.state, GuardState::Trusted);
}

#[test]
fn slower_corrections_go_and_the_model_stays_if_it_was_faster() {
    for (learned_ms, is_reverted) in [(5.0, false), (90.0, true)] {
        let mut guard = with_postgres_at(10.0);
        for _ in 0..2 {
            guard.add(Learned, run(Learned, learned_ms));
        }
        let mut decisions = (0..3).map(|_| guard.add(Corrected, run(Corrected, 100.0)));
        assert!(decisions.any(|decision| decision.against_corrections.is_some()));
        assert_eq!(guard.state.is_reverted(), is_reverted);
    }
}
