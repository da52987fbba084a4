//! Tests of the loss and the scores, against values worked out from their formulas.

use candle_core::{Device, Tensor, Var};
use monom_pipeline::comparable::Comparable;
use monom_pipeline::loss::{inconsistency, q_errors, regulariser, sigmoid, tempered};
use monom_pipeline::options::Distance::{self, Difference, Jaccard};
use monom_pipeline::score::{Monom, QErrors, q_error};

/// Returns a tensor in single precision, as in training.
fn tensor(values: &[f32]) -> Tensor {
    Tensor::new(values, &Device::Cpu).unwrap()
}

fn values(tensor: candle_core::Result<Tensor>) -> Vec<f32> {
    tensor.unwrap().to_vec1().unwrap()
}

#[track_caller]
fn assert_close(found: &[f32], expected: &[f32]) {
    let is_close = |(a, b): (&f32, &f32)| (a - b).abs() <= 1e-6 + 1e-5 * b.abs();
    assert!(
        found.len() == expected.len() && found.iter().zip(expected).all(is_close),
        "{found:?}"
    );
}

/// Returns the pair of a loose value and a tight one.
fn pair<T>([loose, tight]: [T; 2]) -> Comparable<T> {
    Comparable { loose, tight }
}

/// One pair's term of the regulariser, and its derivative by each of the two estimates.
struct Term {
    value: f32,
    slopes: Comparable<f32>,
}

fn term(widths: [f32; 2], estimates: [f32; 2], distance: Distance, c: f64) -> Term {
    let widths = pair(widths).map(|width| tensor(&[width]));
    let estimates = pair(estimates).map(|rows| Var::from_tensor(&tensor(&[rows])).unwrap());
    let estimates = estimates.as_ref().map(Var::as_tensor);
    let term = regulariser(widths.as_ref(), estimates, distance, c).unwrap();
    let gradients = term.backward().unwrap();
    Term {
        value: values(Ok(term))[0],
        slopes: estimates.map(|rows| values(Ok(gradients.get(rows).unwrap().clone()))[0]),
    }
}

#[test]
fn a_q_error_is_the_larger_ratio() {
    let logs = |rows: &[f32]| tensor(rows).log().unwrap();
    let errors = q_errors(
        &logs(&[10.0, 40.0, 7.0, 1.0]),
        &logs(&[40.0, 10.0, 7.0, 1e6]),
    );
    assert_close(&values(errors), &[4.0, 4.0, 1.0, 1e6]);
    // 2 + ln 2, and past the cap 20 + ln 1000.
    assert_close(
        &values(tempered(&tensor(&[1.0, 2.0, 1000.0]))),
        &[1.0, 2.693_147, 26.907_755],
    );
}

#[test]
fn the_regulariser_is_the_papers() {
    // With c = ln 3, S(x) = 3^x / (3^x + 1): S(-1) = 1/4, S(0) = 1/2, S(1) = 3/4, S(2) = 9/10.
    let c = 3f64.ln();
    for (widths, estimates, distance, c, expected) in [
        ([5.0, 3.0], [11.0, 10.0], Difference, c, 0.15 * 0.15),
        ([5.0, 3.0], [10.0, 11.0], Difference, c, 0.65 * 0.65),
        ([5.0, 3.0], [12.0, 10.0], Difference, c, 0.0),
        // Jaccard distances of 1/2 and -1/2, then of 1 and 1/2, then of 1/2 and 0 for two zeros.
        ([8.0, 4.0], [50.0, 100.0], Jaccard, 2.0 * c, 0.25),
        ([8.0, 0.0], [100.0, 50.0], Jaccard, 2.0 * c, 0.15 * 0.15),
        ([8.0, 4.0], [0.0, 0.0], Jaccard, 2.0 * c, 0.0625),
        // At the default c a pair costs nothing in order, a quarter when tied, and one when reversed.
        ([8.0, 4.0], [100.0, 99.0], Jaccard, 1e4, 0.0),
        ([8.0, 4.0], [100.0, 100.0], Jaccard, 1e4, 0.25),
        ([8.0, 4.0], [99.0, 100.0], Jaccard, 1e4, 1.0),
    ] {
        assert_close(&[term(widths, estimates, distance, c).value], &[expected]);
    }
}

#[test]
fn the_consistency_term_pulls_a_query_and_the_sum_of_its_parts_together() {
    // With the offset of 100 rows, the second query is at twice its parts, and the third at half.
    let rows = [[300.0, 700.0, 100.0], [100.0; 3], [200.0; 3]]
        .map(|rows| Var::from_tensor(&tensor(&rows)).unwrap());
    let terms = inconsistency(rows.each_ref().map(Var::as_tensor)).unwrap();
    let gradients = terms.backward().unwrap();
    assert_close(&values(Ok(terms)), &[0.0, 2f32.ln(), 2f32.ln()]);
    let [whole, left, right] = rows.map(|rows| values(Ok(gradients.get(&rows).unwrap().clone())));
    assert_close(&whole[1..], &[1.0 / 800.0, -1.0 / 200.0]);
    assert_close(&left[1..], &[-1.0 / 400.0, 1.0 / 400.0]);
    assert_eq!(left, right);
}

#[test]
fn the_gradient_matches_finite_differences_and_is_not_zero() {
    const STEP: f64 = 1e-6;
    let double = |values: &[f64]| Tensor::new(values, &Device::Cpu).unwrap();
    // Three queries, two loose estimates and two tight ones, as logarithms.
    let logs = [2.0, 3.5, 7.0, 1.0, 1.6, 1.1, 1.5];
    for (distance, c, is_tempered) in [
        (Jaccard, 10.0, false),
        (Difference, 2.0, false),
        (Jaccard, 3.0, true),
    ] {
        let loss = |logs: &Tensor| {
            let errors = q_errors(&logs.narrow(0, 0, 3)?, &double(&[2.5, 3.0, 3.0]))?;
            let errors = if is_tempered {
                tempered(&errors)?
            } else {
                errors
            };
            let (loose, tight) = (logs.narrow(0, 3, 2)?.exp()?, logs.narrow(0, 5, 2)?.exp()?);
            let terms = regulariser(
                pair([&double(&[9.0, 4.0]), &double(&[2.0, 3.0])]),
                pair([&loose, &tight]),
                distance,
                c,
            )?;
            errors.mean_all()? + (terms.mean_all()? * 0.5)?
        };
        let variable = Var::from_tensor(&double(&logs)).unwrap();
        let gradients = loss(&variable).unwrap().backward().unwrap();
        let slopes: Vec<f64> = gradients.get(&variable).unwrap().to_vec1().unwrap();
        for (index, slope) in slopes.into_iter().enumerate() {
            let moved = |by: f64| {
                let mut logs = logs;
                logs[index] += by;
                loss(&double(&logs)).unwrap().to_scalar::<f64>().unwrap()
            };
            let measured = (moved(STEP) - moved(-STEP)) / (2.0 * STEP);
            assert!(
                (slope - measured).abs() < 1e-6,
                "{distance:?}, input {index}: {slope} and {measured}"
            );
            assert!(slope.abs() > 1e-2, "{distance:?}, input {index}: {slope}");
        }
    }
}

#[test]
fn at_the_default_c_the_gradient_pulls_a_reversed_pair_into_order() {
    for (distance, estimates) in [(Jaccard, [10_000.0, 10_001.0]), (Difference, [1.0, 1.0001])] {
        let Comparable { loose, tight } = term([8.0, 4.0], estimates, distance, 1e4).slopes;
        assert!(
            loose < -0.01 && tight > 0.01,
            "{distance:?}: {loose} and {tight}"
        );
    }
}

#[test]
fn the_sigmoid_holds_at_extreme_inputs() {
    let inputs =
        Var::from_tensor(&tensor(&[f32::MIN, -1e9, -1.0, 0.0, 1.0, 1e9, f32::MAX])).unwrap();
    for c in [1e4, 1e9] {
        let outputs = sigmoid(&inputs, c).unwrap();
        let slopes = outputs.backward().unwrap().get(&inputs).unwrap().clone();
        assert_eq!(values(Ok(outputs)), [0.0, 0.0, 0.0, 0.5, 1.0, 1.0, 1.0]);
        assert_eq!(
            values(Ok(slopes)),
            [0.0, 0.0, 0.0, c as f32 / 4.0, 0.0, 0.0, 0.0]
        );
    }
}

#[test]
fn extreme_estimates_leave_the_term_and_its_gradient_finite() {
    let sizes = [0.0, 1e-30, 1e-12, 1.0, 1e12, 1e30];
    for (distance, c) in [Jaccard, Difference]
        .into_iter()
        .flat_map(|distance| [1e-6, 1e4, 1e9].map(|c| (distance, c)))
    {
        for estimates in sizes
            .into_iter()
            .flat_map(|loose| sizes.map(|tight| [loose, tight]))
        {
            let Term { value, slopes } = term([8.0, 4.0], estimates, distance, c);
            let is_finite = (0.0..=1.0).contains(&value)
                && slopes.loose.is_finite()
                && slopes.tight.is_finite();
            assert!(
                is_finite,
                "{distance:?} at {c} for {estimates:?}: {value} and {slopes:?}"
            );
        }
    }
}

#[test]
fn percentiles_are_interpolated_between_the_sorted_q_errors() {
    assert_eq!(
        [q_error(0.0, 0.0), q_error(0.2, 5.0), q_error(6.0, 0.0)],
        [1.0, 5.0, 6.0]
    );
    // The errors are 104, 1, 4, 3 and 2.
    let errors = QErrors::of(&[208.0, 0.0, 5.0, 30.0, 1.0], &[2, 0, 20, 10, 2]).unwrap();
    let QErrors {
        p25,
        median,
        p75,
        p95,
        p99,
        max,
    } = errors;
    assert_close(
        &[p25, median, p75, p95, p99, max].map(|error| error as f32),
        &[2.0, 3.0, 4.0, 84.0, 100.0, 104.0],
    );
    assert_eq!(QErrors::of(&[1.0, 3.0], &[1, 1]).unwrap().median, 2.0);
    assert_eq!(QErrors::of(&[3.0], &[1]).unwrap().p99, 3.0);
    assert_eq!(QErrors::of(&[], &[]), None);
}

#[test]
fn monom_is_the_fraction_of_pairs_in_order_and_a_tie_is_in_order() {
    let score = Monom::of(
        [
            [2.0, 1.0],
            [5.0, 5.0],
            [0.0, 0.0],
            [1.0, 1.000_001],
            [9.0, 0.0],
        ]
        .map(pair),
    )
    .unwrap();
    assert_close(&[score.mean as f32, score.stddev as f32], &[0.8, 0.4]);
    assert_eq!(Monom::of([]), None);
}
