//! Combines the filters on several columns into one selectivity among a relation's new rows.
//!
//! In each column, independently, a new row has either a new value or a value like those that training saw. So the
//! new rows fall into cases, one for each set of columns that have new values. Within a case, the
//! filters on those columns pass independently, and the model estimates the others together. The weights do not depend
//! on the query and each case is monotone, so the sum is monotone too.

/// Each case costs a call of the model, so only those are summed in which at most this many columns have their less
/// likely kind of value. A kind that is rarer than [`RARE`] counts twice.
const BUDGET: u32 = 3;
const RARE: f64 = 1.0 / 16.0;
/// Keeps rounding from putting a filter that every row passes above the same query without it.
const ROUNDING_MARGIN: f64 = 1.0 - 1e-12;

/// A filter on a column that has new values.
#[derive(Clone, Copy)]
pub struct ColumnFilter {
    pub column: usize,
    /// The fraction of the new rows that have a new value in this column.
    pub new_fraction: f64,
    /// The filter's selectivity among those rows.
    pub selectivity: f64,
}

/// Returns the selectivity of a conjunction among the new rows. `model_without` returns the model's selectivity for
/// the conjunction without its filters on some columns (a bit for each).
pub fn selectivity(filters: &[ColumnFilter], model_without: &impl Fn(u64) -> f64) -> f64 {
    sum_cases(filters, 0, BUDGET, model_without)
}

/// Sums over both cases of each of the `filters`, given the earlier columns that have `new` values.
fn sum_cases(filters: &[ColumnFilter], new: u64, budget: u32, model: &impl Fn(u64) -> f64) -> f64 {
    let [filter, rest @ ..] = filters else {
        return model(new);
    };
    let case = |probability: f64, selectivity: f64, new: u64| {
        let cost = u32::from(probability <= 0.5) + u32::from(probability < RARE);
        if cost > budget || probability * selectivity <= 0.0 {
            return 0.0;
        }
        probability * selectivity * sum_cases(rest, new, budget - cost, model)
    };
    let with_new_value = case(
        filter.new_fraction,
        filter.selectivity,
        new | 1 << filter.column,
    );
    (with_new_value + case(1.0 - filter.new_fraction, 1.0, new)) * ROUNDING_MARGIN
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use rand::{Rng, SeedableRng};

    use super::*;

    /// A column's `[new_fraction, selectivity among new values, selectivity in the model]`.
    type Column = [f64; 3];

    /// Estimates with a model in which the narrowest filter implies the others, and counts the model's calls.
    fn estimate(columns: &[Column]) -> (f64, usize) {
        let filter = |column: usize| ColumnFilter {
            column,
            new_fraction: columns[column][0],
            selectivity: columns[column][1],
        };
        let filters: Vec<_> = (0..columns.len()).map(filter).collect();
        let calls = Cell::new(0);
        let estimate = selectivity(&filters, &|without| {
            calls.set(calls.get() + 1);
            let kept = (0..columns.len()).filter(|column| without >> column & 1 == 0);
            kept.map(|column| columns[column][2]).fold(1.0, f64::min)
        });
        (estimate, calls.get())
    }

    #[track_caller]
    fn assert_estimate(columns: &[Column], expected: f64) {
        assert!((estimate(columns).0 - expected).abs() < 1e-9);
    }

    #[test]
    fn new_values_are_independent_and_old_ones_keep_the_models_correlation() {
        assert_estimate(&[[0.25, 1.0, 0.5]], 0.25 + 0.75 * 0.5);
        assert_estimate(&[[1.0, 0.0, 0.5]], 0.0);
        assert_estimate(&[[0.75, 0.0, 1.0], [0.01, 1.0, 0.0]], 0.25 * 0.01);
        assert_estimate(&[[0.5, 0.0, 0.1], [0.25, 0.0, 0.1]], 0.5 * 0.75 * 0.1);
    }

    #[test]
    fn many_filters_need_few_calls_of_the_model() {
        assert_eq!(estimate(&[[1.0, 0.5, 0.5]; 20]).1, 1);
        assert_eq!(estimate(&[[0.001, 0.5, 0.5]; 20]).1, 21);
        assert!(estimate(&[[0.3, 0.5, 0.5]; 8]).1 < 100);
    }

    #[test]
    fn loosening_or_removing_a_filter_never_lowers_the_selectivity() {
        const VALUES: [f64; 8] = [0.0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.99, 1.0];
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(0);
        for _ in 0..20_000 {
            let tight = [(); 5].map(|()| [(); 3].map(|()| VALUES[random.random_range(0..8)]));
            let (mut loose, column) = (tight.to_vec(), random.random_range(0..5));
            match random.random_range(0..3) {
                0 => _ = loose.remove(column),
                part => loose[column][part] = 1.0,
            }
            assert!(
                estimate(&tight).0 <= estimate(&loose).0,
                "{tight:?} {loose:?}"
            );
        }
    }
}
