//! Estimates the distribution of a sum over groups, by drawing a group's values at random from its column's.

use monom_models::join::Matches;
use monom_models::query::{NULL_RANK, Rank, is_gap};
use monom_models::summary::spread_rows;

use super::key::LearnedKey;
use crate::estimate::scan::ScanEstimate;
use crate::pg::catalog::{Scale, measure};
use crate::pg::nodes::Expr;
use crate::pg::optimizer::Root;

/// The values that are drawn. It is a prime, so that any stride visits them all.
const DRAWS: usize = 509;
/// The sample is ordered by cluster, so the values of one group are taken this far apart.
const STRIDE: usize = 193;
/// A larger group's deviation from the mean is scaled up from that of a group of this size.
const MAX_DRAWN_SIZE: f64 = 32.0;
/// Group sizes are told apart up to this factor.
const SIZE_STEP: f64 = 1.2;

/// Returns the values of a numeric column in some of the rows that pass the table's filters, with zero for NULL.
pub fn sampled_values<'a>(
    root: Root,
    table: &'a ScanEstimate<'a>,
    operand: Expr,
) -> Option<Vec<f64>> {
    let (serving, column) = (
        &table.scan.serving,
        LearnedKey::new(root, table, operand)?.column,
    );
    let (values, sample) = (
        &serving.bound.dictionary(column)?.values,
        serving.model().summary().sample(),
    );
    let last = values.len().checked_sub(1)?;
    let number = |index: usize| {
        Some(
            measure::of(values.get(index.min(last)))
                .filter(|it| it.scale == Scale::Number)?
                .number,
        )
    };
    let of_rank = |rank: Rank| match usize::from(rank / 2) {
        _ if rank == NULL_RANK => Some(0.0),
        next if is_gap(rank) => Some(number(next.saturating_sub(1))?.midpoint(number(next)?)),
        next => number(next - 1),
    };
    let passing = sample.passing_rows(&table.scan.query_within_bounds(&table.learned));
    let rows = spread_rows(&passing.possibly, DRAWS);
    let drawn = (0..DRAWS).map(|draw| {
        of_rank(sample.rank(
            *rows.get(draw * STRIDE % DRAWS * rows.len() / DRAWS)?,
            column,
        ))
    });
    drawn
        .collect::<Option<Vec<_>>>()
        .filter(|values| values.iter().all(|value| value.is_finite()))
}

/// Returns the fraction of the groups whose sum is above the `limit` for their size. `with_at_least` gives the fraction
/// of the groups that have at least some size.
pub fn fraction_above(
    values: &[f64],
    with_at_least: impl Fn(f64) -> Option<f64>,
    limit: impl Fn(f64) -> f64,
) -> Option<f64> {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    let deviations = values
        .iter()
        .cycle()
        .take(values.len() + MAX_DRAWN_SIZE as usize)
        .map(|value| value - mean);
    let running: Vec<_> = [0.0]
        .into_iter()
        .chain(deviations)
        .scan(0.0, |sum, it| {
            *sum += it;
            Some(*sum)
        })
        .collect();
    let (mut size, mut left, mut above) = (1.0_f64, 1.0, 0.0);
    while left > 0.0 && size.is_finite() {
        let next = (size * SIZE_STEP).floor().max(size + 1.0);
        let (larger, typical) = (with_at_least(next)?, size.midpoint(next - 1.0));
        if larger < left {
            let drawn = typical.min(MAX_DRAWN_SIZE).round();
            let sum = |start: usize| {
                typical * mean
                    + (typical / drawn).sqrt() * (running[start + drawn as usize] - running[start])
            };
            let hits = (0..values.len())
                .filter(|&start| sum(start) > limit(typical))
                .count();
            above += (left - larger) * hits as f64 / values.len() as f64;
        }
        (size, left) = (next, if larger < 1e-9 { 0.0 } else { larger.min(left) });
    }
    Some(above)
}

/// Returns the fraction of the outer rows with at least `size` matches. Those of one bucket are taken to vary about
/// their mean as much as random arrivals do, by the logistic approximation to the normal distribution.
pub fn fraction_with_at_least(matches: &[Matches], size: f64) -> f64 {
    let at_least = |mean: f64| match size <= 1.0 {
        true => 1.0,
        false => 1.0 / (1.0 + (1.7 * (size - 0.5 - mean) / (mean - 1.0).max(0.01).sqrt()).exp()),
    };
    matches
        .iter()
        .filter(|it| it.rows > 0.0)
        .map(|it| it.fraction * at_least(it.rows))
        .sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sum_follows_both_the_sizes_and_the_values() {
        // A tenth of the values are 100, and the others 0. Half of the groups have one row, and half have 1,000.
        let values: Vec<_> = (0..500)
            .map(|index| if index % 10 == 0 { 100.0 } else { 0.0 })
            .collect();
        let sizes =
            |size| Some([1.0, 1000.0].iter().filter(|&&own| own >= size).count() as f64 / 2.0);
        let above = |limit: f64| fraction_above(&values, sizes, |_| limit).unwrap();
        assert_eq!(
            [above(-1.0), above(50.0), above(5000.0), above(20000.0)],
            [1.0, 0.55, 0.5, 0.0]
        );
    }
}
