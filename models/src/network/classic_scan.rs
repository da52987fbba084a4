//! One table's filters as the published MSCN reads them: a sample bitmap, and predicates that each
//! compare a column with one value.

use std::ops::Range;

use crate::query::{NULL_RANK, Query, Rank, Selection};
use crate::summary::{Marginal, Sample};

/// A sample row in a partly selected gap passes if at least this fraction of the gap is selected.
const MIN_PASSING_FRACTION: f32 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Operator {
    Less,
    Equal,
    Greater,
}

#[derive(Clone, Debug)]
pub(super) struct Predicate {
    pub column: usize,
    pub operator: Operator,
    pub value: f32,
}

/// One table of a query, with its predicates.
#[derive(Clone, Debug)]
pub struct Scan {
    pub(super) table: usize,
    /// The sample rows that pass.
    pub(super) passing: Vec<u16>,
    pub(super) predicates: Vec<Predicate>,
}

impl Scan {
    /// Featurises a query. Each run of selected rows becomes `=`, or `>` and `<`, with the rank scaled to [0, 1] as the
    /// value, which works for every type. `first_column` is where the table's columns start among the network's.
    pub fn new(
        table: usize,
        first_column: usize,
        marginals: &[Marginal],
        sample: &Sample,
        query: &Query,
    ) -> Self {
        let bitmap = sample.bitmap(query);
        let passing = (0..)
            .zip(bitmap)
            .filter(|(_, weight)| *weight >= MIN_PASSING_FRACTION)
            .map(|(row, _)| row)
            .collect();
        let mut predicates = Vec::new();
        for filter in &query.filters {
            let marginal = &marginals[filter.column];
            let mut add = |operator: Operator, rank: Rank| {
                let value = f32::from(rank) / f32::from(marginal.ranks());
                predicates.push(Predicate {
                    column: first_column + filter.column,
                    operator,
                    value,
                });
            };
            let runs = runs(&filter.selection, marginal);
            if runs.is_empty() {
                // No value lies past the last rank.
                add(Operator::Greater, marginal.ranks());
            }
            for Range { start, end } in runs {
                let (first, last) = (marginal.rank_at(start), marginal.rank_at(end - 1));
                if first == last {
                    add(Operator::Equal, first);
                    continue;
                }
                if start > marginal.count(NULL_RANK) || (start > 0 && end == marginal.rows()) {
                    add(Operator::Greater, first);
                }
                if end < marginal.rows() {
                    add(Operator::Less, last);
                }
            }
        }
        Self {
            table,
            passing,
            predicates,
        }
    }
}

/// Returns the selected rows as runs of positions in the sorted column, so that empty ranks make no difference.
fn runs(selection: &Selection, marginal: &Marginal) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    for span in selection.spans() {
        let positions = marginal.rows_below(span.start)..marginal.rows_below(span.end);
        match runs.last_mut() {
            _ if positions.is_empty() => {}
            Some(last) if last.end == positions.start => last.end = positions.end,
            _ => runs.push(positions),
        }
    }
    runs
}
