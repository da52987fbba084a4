//! How far the rows can differ between the values that a parameter may take.

use monom_models::query::{Filter, NULL_RANK, Query, Rank};
use monom_models::summary::Marginal;

use crate::estimate::clause::param_equality;
use crate::estimate::scan::ScanEstimate;
use crate::estimate::serving::ServingModel;

/// The least and the most rows that the values lead to.
#[derive(Clone, Copy)]
pub struct RowRange {
    pub min: f64,
    pub max: f64,
}

impl RowRange {
    fn of(rows: impl Iterator<Item = f64>) -> Self {
        let none = Self {
            min: f64::INFINITY,
            max: 0.0,
        };
        rows.fold(
            none,
            |Self {
                 min: least,
                 max: most,
             },
             rows| Self {
                min: least.min(rows),
                max: most.max(rows),
            },
        )
    }

    /// The rows that one value of a column has.
    pub fn of_column(serving: &ServingModel, column: usize) -> Self {
        let counts = serving.value_counts(column);
        let scale = serving.change.rows / counts.rows() as f64;
        Self::of(held_ranks(counts).map(|rank| rows_per_value(counts, rank) * scale))
    }

    /// The rows of a scan, over the values of its averaged columns: those of some rows, and the rarest
    /// and commonest of each column.
    pub fn of_scan(table: &ScanEstimate) -> Self {
        let serving = &table.scan.serving;
        let columns: Vec<_> = table
            .scan
            .param_equalities()
            .map(|(_, column)| column)
            .collect();
        let scale = serving.change.rows / serving.model().summary().rows() as f64;
        let rows = |values: Vec<Filter>| {
            let narrow = |query: Query, value: &Filter| query.narrowed(value);
            let query = values.iter().fold(table.learned.query.clone(), narrow);
            serving.model().estimate(&query) * scale
        };
        let extreme = |column: usize, sign: f64| {
            let counts = serving.value_counts(column);
            let key = |rank: &Rank| sign * rows_per_value(counts, *rank);
            let rank = held_ranks(counts).min_by(|a, b| key(a).total_cmp(&key(b)))?;
            Some(rows(vec![param_equality::one_value(serving, column, rank)]))
        };
        let has_null = |values: &Vec<Filter>| {
            let mut selections = values.iter().map(|value| &value.selection);
            selections.any(|selection| selection.fraction_of(NULL_RANK) > 0)
        };
        let drawn = param_equality::draws(serving, &columns).filter(|values| !has_null(values));
        let rarest = columns.iter().filter_map(|&column| extreme(column, 1.0));
        // With more columns, one's commonest value gives more rows than any combination.
        let commonest = match columns[..] {
            [only] => extreme(only, -1.0),
            _ => None,
        };
        Self::of(drawn.map(rows).chain(rarest).chain(commonest))
    }
}

fn held_ranks(counts: &Marginal) -> impl Iterator<Item = Rank> {
    (NULL_RANK + 1..counts.ranks()).filter(|&rank| counts.count(rank) > 0)
}

fn rows_per_value(counts: &Marginal, rank: Rank) -> f64 {
    counts.count(rank) as f64 / f64::from(param_equality::values_in(counts, rank))
}
