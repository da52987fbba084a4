//! The value sample: a few thousand random rows with their real values, on which any clause can be evaluated.
//!
//! A rank identifies a dictionary value, so only the values that lie in gaps are stored.

use super::dictionary::Dictionary;
use super::marginal::Marginal;
use super::sample::Sample;
use crate::query::{NULL_RANK, Query, Rank, is_gap};
use crate::{Invalid, limits, require};

/// The margin around a count of hits, in standard deviations.
const DEVIATIONS: f64 = 0.5;

#[derive(Clone, Debug, PartialEq)]
pub struct ValueSample {
    pub(crate) ranks: Sample,
    /// Each column's values that lie in gaps, in row order, or `None` if they exceeded the size budget.
    pub(crate) gap_values: Vec<Option<Dictionary>>,
}

/// Where to find one row's value of a column.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell {
    Null,
    /// The value is at this index of the column's dictionary.
    InDictionary(u16),
    /// The value is at this index of [`ValueSample::gap_values`].
    InGap(u16),
}

impl ValueSample {
    /// Builds a value sample from each column's ranks and in-gap values.
    pub fn new(ranks: Vec<Vec<Rank>>, gap_values: Vec<Option<Dictionary>>) -> Self {
        let rows = ranks.first().map_or(0, Vec::len);
        Self {
            ranks: Sample::new(ranks, &vec![0; rows]),
            gap_values,
        }
    }

    pub(crate) fn check(&self, columns: usize, table_rows: u64) -> Result<(), Invalid> {
        self.ranks
            .check(columns, table_rows.min(limits::VALUE_SAMPLE_ROWS as u64))?;
        require(
            self.gap_values.len() == columns,
            "the specimens have a wrong shape",
        )
    }

    pub fn rows(&self) -> usize {
        self.ranks.rows()
    }

    /// Returns the value sample's size in a model file.
    pub fn bytes(&self) -> usize {
        let ranks = self.ranks.columns.iter();
        let ranks = ranks.map(|column| size_of_val(&column.words[..]));
        let values = self.gap_values.iter().flatten();
        let values = values.map(|values| values.text.len() + size_of_val(&values.ends[..]));
        ranks.chain(values).sum()
    }

    pub fn rank(&self, column: usize, row: usize) -> Rank {
        self.ranks.columns[column].rank(row)
    }

    pub fn gap_values(&self, column: usize) -> Option<&Dictionary> {
        self.gap_values[column].as_ref()
    }

    /// Returns every row's cell for a column with these `counts`, or `None` if any row's value was not stored.
    pub fn cells(&self, column: usize, counts: &Marginal) -> Option<Vec<Cell>> {
        let mut in_gaps = 0..self.gap_values(column)?.len() as u16;
        let cell = |row: usize| match self.rank(column, row) {
            NULL_RANK => Some(Cell::Null),
            rank if rank >= counts.ranks() => None,
            rank if is_gap(rank) => in_gaps.next().map(Cell::InGap),
            rank => Some(Cell::InDictionary(rank / 2 - 1)),
        };
        (0..self.rows()).map(cell).collect()
    }

    /// Estimates the selectivity of the query ANDed with a clause whose result on each sampled row is in `passes`.
    /// Returns `expected`, clamped to the hits of both ± max(0.5 √hits, 1); the margin shrinks to zero as the sample
    /// nears `table_rows`. The result is monotone in the query, `passes` and `expected`.
    pub fn selectivity(
        &self,
        query: &Query,
        passes: &[bool],
        expected: f64,
        table_rows: u64,
    ) -> f64 {
        let weights = self.ranks.bitmap(query).into_iter().zip(passes);
        let hits: f64 = weights
            .filter(|(_, passes)| **passes)
            .map(|(weight, _)| f64::from(weight))
            .sum();
        let rows = self.rows() as f64;
        let unsampled = (1.0 - rows / table_rows as f64).max(0.0);
        let margin = unsampled.sqrt() * (DEVIATIONS * hits.sqrt()).max(1.0);
        expected.clamp((hits - margin) / rows, (hits + margin) / rows)
    }
}
