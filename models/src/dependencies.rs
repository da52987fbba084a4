//! Functional dependencies of rare values, such as that of a city on a postcode.
//!
//! A filter on a rare value selects a fraction of a gap, and the summaries spread that fraction over all the gap's
//! rows. If the column determines another filtered column, the two selectivities would be multiplied although one
//! implies the other. Like PostgreSQL's functional dependencies, this module assumes that the filters agree if they
//! can.

use std::collections::HashMap;
use std::sync::OnceLock;

use crate::query::{Filter, Query, Selection};
use crate::summary::{Cell, Marginal, ValueSample};

/// The fraction of the row pairs with equal values in one column that must also agree in a dependent column.
const MIN_AGREEMENT: f64 = 0.95;
/// The probability that all the pairs agree by chance must be below this.
const MAX_CHANCE: f64 = 1e-4;

/// For each column, a bitmask of the columns that its rare values determine. Each is computed on first use.
#[derive(Clone, Debug)]
pub(crate) struct Dependencies(Vec<OnceLock<u64>>);

impl Dependencies {
    pub fn new(columns: usize) -> Self {
        Self(vec![OnceLock::new(); columns])
    }

    /// Returns a floor for the query's estimate. A dependency's floor is the smallest of three estimates: without the
    /// filter on either side, and with both sides widened to whole gaps. The largest floor wins.
    ///
    /// Each floor is monotone, and none exceeds `estimate` for a query that selects no partial gap or filters only one
    /// side. So returning zero for such a query keeps the order.
    pub fn min_rows(
        &self,
        sample: &ValueSample,
        marginals: &[Marginal],
        query: &Query,
        estimate: impl Fn(&Query) -> f64,
    ) -> f64 {
        let (mut filtered, mut partial) = (0u64, 0u64);
        for Filter { column, selection } in query.terms().iter().flatten() {
            filtered |= 1 << column;
            partial |= u64::from(!selection.is_whole()) << column;
        }
        if partial == 0 || filtered.count_ones() < 2 {
            return 0.0;
        }
        let floor_of = |column: usize| {
            let determined =
                self.0[column].get_or_init(|| dependent_columns(sample, marginals, column));
            let (determinant, dependent) = (1 << column, determined & filtered);
            if dependent == 0 || (determinant | dependent) & partial == 0 {
                return 0.0;
            }
            let whole_gaps = estimate(&map_filters(query, determinant | dependent, |part| {
                Some(with_whole_gaps(part))
            }));
            let without = |columns: u64| estimate(&map_filters(query, columns, |_| None));
            let dependent_rows = if dependent & partial == 0 {
                whole_gaps
            } else {
                without(determinant)
            };
            whole_gaps.min(without(dependent)).min(dependent_rows)
        };
        let columns = (0..marginals.len()).filter(|column| filtered >> column & 1 == 1);
        columns.map(floor_of).fold(0.0, f64::max)
    }
}

/// Widens every partly selected gap to the whole gap.
fn with_whole_gaps(selection: &Selection) -> Selection {
    Selection::of_ranks(selection.spans().iter().map(|span| span.start..span.end))
}

/// Returns the query with `change` applied to its filters on a bitmask of `columns`; `None` removes a filter.
fn map_filters(
    query: &Query,
    columns: u64,
    change: impl Fn(&Selection) -> Option<Selection>,
) -> Query {
    let filter = |filter: &Filter| match columns >> filter.column & 1 {
        0 => Some(filter.clone()),
        _ => Some(Filter {
            column: filter.column,
            selection: change(&filter.selection)?,
        }),
    };
    let term = |term: &Vec<Filter>| term.iter().filter_map(filter).collect();
    let union = |terms: &Vec<Vec<Filter>>| terms.iter().map(term).collect();
    Query {
        filters: term(&query.filters),
        alternatives: union(&query.alternatives),
        relaxations: query.relaxations.iter().map(union).collect(),
    }
}

/// Returns a bitmask of the columns that `column` determines: those in which rows of the value sample agree whenever
/// they have the same rare (in-gap) value of `column`.
fn dependent_columns(sample: &ValueSample, marginals: &[Marginal], column: usize) -> u64 {
    let Some(values) = sample
        .gap_values(column)
        .filter(|values| !values.is_empty())
    else {
        return 0;
    };
    let cells = sample.cells(column, &marginals[column]).unwrap_or_default();
    let mut last_row = HashMap::with_capacity(values.len());
    let pair_with_previous = |(row, cell): (usize, Cell)| match cell {
        Cell::InGap(index) => Some([last_row.insert(values.get(index.into()), row)?, row]),
        _ => None,
    };
    let cells = cells.into_iter().enumerate();
    let pairs: Vec<_> = cells.filter_map(pair_with_previous).collect();
    let is_determined = |&other: &usize| {
        let (counts, all) = (&marginals[other], pairs.len() as f64);
        let ranks = pairs
            .iter()
            .map(|rows| rows.map(|row| sample.rank(other, row)));
        let agreed = ranks.filter(|[first, second]| first == second && *first < counts.ranks());
        let agreed: Vec<_> = agreed.map(|[rank, _]| counts.count(rank) as f64).collect();
        let by_chance = agreed.iter().sum::<f64>() / all / counts.rows() as f64;
        // The pairs must reach most of the agreement that chance leaves unexplained, and be too many for luck.
        agreed.len() as f64 / all >= by_chance + MIN_AGREEMENT * (1.0 - by_chance)
            && by_chance.powf(all) < MAX_CHANCE
    };
    let others = (0..marginals.len()).filter(|&other| other != column && !pairs.is_empty());
    others
        .filter(is_determined)
        .fold(0, |bits, other| bits | 1 << other)
}
