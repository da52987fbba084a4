//! A few random rows with their very values, on which a clause of any shape can be tried.
//!
//! A rank names a value that its dictionary keeps, so only the values that lie in gaps are stored.

use super::dictionary::Dictionary;
use super::marginal::Marginal;
use super::sample::Sample;
use crate::query::{NULL_RANK, Query, Rank, is_gap};
use crate::{Invalid, limits, require};

/// A count of hits is believed to within this many standard deviations, and at least one hit.
const DOUBT: f64 = 0.5;

#[derive(Clone, Debug, PartialEq)]
pub struct Specimens {
    pub(crate) ranks: Sample,
    /// Each column's values that lie in gaps, in the rows' order. `None` if they took too much room.
    pub(crate) gap_values: Vec<Option<Dictionary>>,
}

/// Where one row's value of a column is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Cell {
    Null,
    /// In the column's dictionary.
    Kept(u16),
    /// Among [`Specimens::gap_values`].
    InGap(u16),
}

impl Specimens {
    /// `ranks` has each column's.
    pub fn new(ranks: Vec<Vec<Rank>>, gap_values: Vec<Option<Dictionary>>) -> Self {
        let rows = ranks.first().map_or(0, Vec::len);
        Self {
            ranks: Sample::new(ranks, &vec![0; rows]),
            gap_values,
        }
    }

    pub(crate) fn check(&self, columns: usize, table_rows: u64) -> Result<(), Invalid> {
        self.ranks
            .check(columns, table_rows.min(limits::SPECIMENS as u64))?;
        require(
            self.gap_values.len() == columns,
            "the specimens have a wrong shape",
        )
    }

    pub fn rows(&self) -> usize {
        self.ranks.rows()
    }

    /// What they take in a file.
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

    /// Every row's cell of a column, whose `counts` are given. `None` if some row's value is not there.
    pub fn cells(&self, column: usize, counts: &Marginal) -> Option<Vec<Cell>> {
        let mut in_gaps = 0..self.gap_values(column)?.len() as u16;
        let cell = |row: usize| match self.rank(column, row) {
            NULL_RANK => Some(Cell::Null),
            rank if rank >= counts.ranks() => None,
            rank if is_gap(rank) => in_gaps.next().map(Cell::InGap),
            rank => Some(Cell::Kept(rank / 2 - 1)),
        };
        (0..self.rows()).map(cell).collect()
    }

    /// The share of the `table_rows` that pass both the query and a test, which `passes` has for each
    /// specimen. It is `expected`, as far as the specimens that pass both allow, and it never falls as
    /// any of the three rises.
    pub fn share(&self, query: &Query, passes: &[bool], expected: f64, table_rows: u64) -> f64 {
        let weights = self.ranks.bitmap(query).into_iter().zip(passes);
        let hits: f64 = weights
            .filter(|(_, passes)| **passes)
            .map(|(weight, _)| f64::from(weight))
            .sum();
        let rows = self.rows() as f64;
        let unseen = (1.0 - rows / table_rows as f64).max(0.0);
        let doubt = unseen.sqrt() * (DOUBT * hits.sqrt()).max(1.0);
        expected.clamp((hits - doubt) / rows, (hits + doubt) / rows)
    }
}
