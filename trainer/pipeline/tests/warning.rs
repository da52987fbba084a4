//! Tests when a model is reported as scoring worse than PostgreSQL.

use monom_pipeline::score::QErrors;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Draws the Q-errors of an estimator whose log errors are exponentially distributed, with the given median Q-error.
fn draw(random: &mut ChaCha8Rng, median: f64, queries: usize) -> QErrors {
    let estimates: Vec<f64> = (0..queries)
        .map(|_| median.powf(-(1.0 - random.random::<f64>()).log2()))
        .collect();
    QErrors::of(&estimates, &vec![1; queries]).unwrap()
}

/// Returns how many of 200 simulated comparisons produce a warning.
fn warnings(model_median: f64, postgres_median: f64, queries: usize) -> usize {
    let random = &mut ChaCha8Rng::seed_from_u64(1);
    let warns = |_: &usize| {
        let model = draw(random, model_median, queries);
        model
            .warning(&draw(random, postgres_median, queries), queries)
            .is_some()
    };
    (0..200).filter(warns).count()
}

#[test]
fn a_clearly_worse_model_gets_a_warning_and_noise_does_not() {
    for queries in [5, 20, 100, 200, 1000] {
        assert_eq!(warnings(1.04, 1.0, queries), 0, "both near 1, on {queries}");
        assert_eq!(warnings(1.2, 3.0, queries), 0, "better, on {queries}");
        assert!(warnings(1.5, 1.5, queries) <= 6, "equal, on {queries}");
    }
    assert_eq!(warnings(2.0, 1.1, 1000), 200);
    assert_eq!(warnings(10.0, 1.1, 100), 200);
}

#[test]
fn a_worse_tail_counts_once_enough_queries_lie_in_it() {
    let postgres = draw(&mut ChaCha8Rng::seed_from_u64(1), 1.0, 1000);
    let model = QErrors {
        p95: 9.0,
        ..postgres
    };
    assert_eq!(model.warning(&postgres, 100), None);
    assert_eq!(
        model.warning(&postgres, 1000).unwrap(),
        "the model scores worse than PostgreSQL: its 95th percentile Q-error is 9.00, against 1.00"
    );
}
