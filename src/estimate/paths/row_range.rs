//! Estimates how much a scan's rows can vary with its parameters, which decides whether a generic plan is safe.

use monom_models::query::{Filter, NULL_RANK, Query, Rank};
use monom_models::summary::Marginal;

use crate::estimate::clause::param_equality::{distinct_in_rank, draws, one_value};
use crate::estimate::scan::ScanEstimate;
use crate::estimate::serving::ServingModel;

/// The fewest and the most rows that any value of a parameter leads to.
#[derive(Clone, Copy)]
pub struct RowRange {
    pub min: f64,
    pub max: f64,
}

impl RowRange {
    fn spanning(rows: impl Iterator<Item = f64>) -> Self {
        let (mut min, mut max) = (f64::INFINITY, 0.0_f64);
        rows.for_each(|rows| (min, max) = (min.min(rows), max.max(rows)));
        Self { min, max }
    }

    /// Returns the range of the current rows that one non-NULL value of a column has.
    pub fn of_column(serving: &ServingModel, column: usize) -> Self {
        let counts = serving.value_counts(column);
        let scale = serving.change.rows / counts.rows() as f64;
        Self::spanning(occupied_ranks(counts).map(|rank| rows_per_value(counts, rank) * scale))
    }

    /// Returns the range of a scan's rows over the values of its parameter equalities. It tries the values in some
    /// sample rows, and each column's rarest value. The most common value is tried only if there is one column, since
    /// with more it has more rows than any combination.
    pub fn of_scan(ScanEstimate { scan, learned, .. }: &ScanEstimate) -> Self {
        let serving = &scan.serving;
        let columns: Vec<_> = scan.param_equalities().map(|(_, column)| column).collect();
        let scale = serving.change.rows / serving.model().summary().rows() as f64;
        let rows = |values: Vec<Filter>| {
            let narrow = |query: Query, value| query.narrowed(value);
            let query = values.iter().fold(learned.query.clone(), narrow);
            serving.model().estimate(&query) * scale
        };
        let extreme = |column: usize, sign: f64| {
            let counts = serving.value_counts(column);
            let key = |rank: &Rank| sign * rows_per_value(counts, *rank);
            let rank = occupied_ranks(counts).min_by(|a, b| key(a).total_cmp(&key(b)))?;
            Some(rows(vec![one_value(serving, column, rank)]))
        };
        let is_null = |value: &Filter| value.selection.fraction_of(NULL_RANK) > 0;
        let drawn = draws(serving, &columns).filter(|values| !values.iter().any(is_null));
        let rarest = columns.iter().filter_map(|&column| extreme(column, 1.0));
        let most_common = (columns.len() == 1).then(|| extreme(columns[0], -1.0));
        Self::spanning(drawn.map(rows).chain(rarest).chain(most_common.flatten()))
    }
}

/// Returns the ranks that have rows, except NULL's.
fn occupied_ranks(counts: &Marginal) -> impl Iterator<Item = Rank> {
    (NULL_RANK + 1..counts.ranks()).filter(|&rank| counts.count(rank) > 0)
}

fn rows_per_value(counts: &Marginal, rank: Rank) -> f64 {
    counts.count(rank) as f64 / f64::from(distinct_in_rank(counts, rank))
}
