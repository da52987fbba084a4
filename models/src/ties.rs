//! How a rare value is tied to other columns, as a postcode is to its city.
//!
//! A filter takes a share of a gap, and the summaries spread that share over all the gap's rows. Where
//! the column determines another, one value's rows are all alike in that, so the share would be taken
//! twice. Like PostgreSQL's functional dependencies, this takes the two filters to agree if they can.

use std::collections::HashMap;
use std::sync::OnceLock;

use crate::query::{Filter, Query, Selection};
use crate::summary::{Cell, Marginal, Specimens};

/// The share of the pairs of specimens with one value that must agree in the other column.
const LEAST_AGREEMENT: f64 = 0.95;
/// The odds that so many pairs agree by chance must be lower than this.
const CHANCE: f64 = 1e-4;

/// For each column, a bit for each other that its rare values determine. Found when first needed.
#[derive(Clone, Debug)]
pub(crate) struct Ties(Vec<OnceLock<u64>>);

impl Ties {
    pub fn new(columns: usize) -> Self {
        Self(vec![OnceLock::new(); columns])
    }

    /// The fewest rows that the ties give a query: those of either side of a tie, as far as the rows of
    /// their whole gaps hold them. Each part is monotone, and none exceeds `estimate` once the query
    /// has no part of a gap, or lacks a side.
    pub fn least_rows(
        &self,
        specimens: &Specimens,
        marginals: &[Marginal],
        query: &Query,
        estimate: impl Fn(&Query) -> f64,
    ) -> f64 {
        let (mut filtered, mut in_part) = (0u64, 0u64);
        for Filter { column, selection } in query.terms().iter().flatten() {
            filtered |= 1 << column;
            in_part |= u64::from(!selection.is_whole()) << column;
        }
        if in_part == 0 || filtered.count_ones() < 2 {
            return 0.0;
        }
        let by_tie = |column: usize| {
            let ties = self.0[column].get_or_init(|| determined_by(specimens, marginals, column));
            let (rare, tied) = (1 << column, ties & filtered);
            if tied == 0 || (rare | tied) & in_part == 0 {
                return 0.0;
            }
            let whole_gaps = estimate(&changed(query, rare | tied, |part| Some(whole(part))));
            let without = |columns: u64| estimate(&changed(query, columns, |_| None));
            let of_tied = if tied & in_part == 0 {
                whole_gaps
            } else {
                without(rare)
            };
            whole_gaps.min(without(tied)).min(of_tied)
        };
        let columns = (0..marginals.len()).filter(|column| filtered >> column & 1 == 1);
        columns.map(by_tie).fold(0.0, f64::max)
    }
}

fn whole(selection: &Selection) -> Selection {
    Selection::of_ranks(selection.spans().iter().map(|span| span.start..span.end))
}

/// The query with another selection, or none, for each of some columns.
fn changed(query: &Query, columns: u64, change: impl Fn(&Selection) -> Option<Selection>) -> Query {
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
        looser: query.looser.iter().map(union).collect(),
    }
}

/// The columns in which specimens agree, if they have the same value in a gap of this one.
fn determined_by(specimens: &Specimens, marginals: &[Marginal], column: usize) -> u64 {
    let Some(values) = specimens
        .gap_values(column)
        .filter(|values| !values.is_empty())
    else {
        return 0;
    };
    let cells = specimens
        .cells(column, &marginals[column])
        .unwrap_or_default();
    let mut last_row = HashMap::with_capacity(values.len());
    let with_last = |(row, cell): (usize, Cell)| match cell {
        Cell::InGap(index) => Some([last_row.insert(values.get(index.into()), row)?, row]),
        _ => None,
    };
    let pairs: Vec<_> = cells
        .into_iter()
        .enumerate()
        .filter_map(with_last)
        .collect();
    let is_determined = |&other: &usize| {
        let (counts, all) = (&marginals[other], pairs.len() as f64);
        let ranks = pairs
            .iter()
            .map(|rows| rows.map(|row| specimens.rank(other, row)));
        let agreed = ranks.filter(|[first, second]| first == second && *first < counts.ranks());
        let agreed: Vec<_> = agreed.map(|[rank, _]| counts.count(rank) as f64).collect();
        let by_chance = agreed.iter().sum::<f64>() / all / counts.rows() as f64;
        // Most of the agreement that chance does not explain, and too much of it to be luck.
        agreed.len() as f64 / all >= by_chance + LEAST_AGREEMENT * (1.0 - by_chance)
            && by_chance.powf(all) < CHANCE
    };
    let others = (0..marginals.len()).filter(|&other| other != column && !pairs.is_empty());
    others
        .filter(is_determined)
        .fold(0, |bits, other| bits | 1 << other)
}
