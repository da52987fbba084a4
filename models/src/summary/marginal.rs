//! A column's marginal distribution: its exact row count for each rank.

use std::ops::Range;
use std::sync::OnceLock;

use crate::query::{Rank, Selection, WHOLE, is_gap};
use crate::shared::Shared;
use crate::{Invalid, limits, require};

#[derive(Clone, Debug)]
pub struct Marginal {
    /// The number of rows below each rank, followed by the total.
    pub(crate) cumulative: Shared<u32>,
    /// The distinct values in each gap.
    pub(crate) distinct: Shared<u32>,
    total_distinct: OnceLock<u64>,
}

impl Marginal {
    /// Builds a marginal from the rows of each rank and the `distinct` values in each gap.
    pub fn new(counts: &[u32], distinct: impl Into<Shared<u32>>) -> Result<Self, Invalid> {
        let mut rows = 0;
        let running = counts.iter().map(|&count| {
            rows += u64::from(count);
            rows as u32
        });
        let cumulative = std::iter::once(0).chain(running).collect();
        require(rows <= u32::MAX.into(), "a column counts too many rows")?;
        let marginal = Self::from_parts(cumulative, distinct.into());
        marginal.check().map(|()| marginal)
    }

    /// Builds a marginal from stored arrays, which must pass [`Self::check`].
    pub(crate) fn from_parts(cumulative: Shared<u32>, distinct: Shared<u32>) -> Self {
        Self {
            cumulative,
            distinct,
            total_distinct: OnceLock::new(),
        }
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        require(
            (1..=limits::VALUES + 1).contains(&self.distinct.len()),
            "a column has too many values",
        )?;
        require(
            self.cumulative.len() == 2 * self.distinct.len() + 1
                && self.cumulative[0] == 0
                && self.cumulative.is_sorted(),
            "a column's counts do not match its values",
        )
    }

    /// Returns the marginal of other rows, counted in the same dictionary.
    pub fn with_counts(&self, counts: &[u32]) -> Result<Self, Invalid> {
        Self::new(counts, self.distinct.clone())
    }

    /// The number of ranks, and so one past the last.
    pub fn ranks(&self) -> Rank {
        (self.cumulative.len() - 1) as Rank
    }

    pub fn rows(&self) -> u64 {
        self.rows_below(self.ranks())
    }

    /// Returns the number of rows in all lower ranks.
    pub fn rows_below(&self, rank: Rank) -> u64 {
        self.cumulative[usize::from(rank)].into()
    }

    pub fn rows_within(&self, ranks: Range<Rank>) -> u64 {
        self.rows_below(ranks.end) - self.rows_below(ranks.start)
    }

    pub fn count(&self, rank: Rank) -> u64 {
        self.rows_within(rank..rank + 1)
    }

    pub fn distinct_in_gap(&self, rank: Rank) -> u32 {
        self.distinct[usize::from(rank / 2)]
    }

    /// Returns the column's number of distinct values, not counting NULL.
    pub fn distinct_values(&self) -> u64 {
        *self
            .total_distinct
            .get_or_init(|| self.distinct_within(1..self.ranks()))
    }

    /// Returns the number of distinct values that have rows in these ranks, counting NULL as one.
    pub(crate) fn distinct_within(&self, ranks: Range<Rank>) -> u64 {
        let values = |rank: Rank| {
            if is_gap(rank) {
                u64::from(self.distinct_in_gap(rank))
            } else {
                self.count(rank).min(1)
            }
        };
        ranks.map(values).sum()
    }

    /// Whether the dictionary has every value of the column.
    pub fn is_exact(&self) -> bool {
        self.distinct.iter().all(|&values| values == 0)
    }

    /// The rank of the row at `position` in the column's order.
    pub fn rank_at(&self, position: u64) -> Rank {
        let is_reached = |&below: &u32| u64::from(below) <= position;
        (self.cumulative.partition_point(is_reached) - 1) as Rank
    }

    /// Returns the selected rows times [`WHOLE`]: an integer, so that sums are exact.
    pub(crate) fn scaled_rows(&self, selection: &Selection) -> u64 {
        selection
            .spans()
            .iter()
            .map(|span| self.rows_within(span.start..span.end) * u64::from(span.fraction))
            .sum()
    }

    /// Returns the selected rows, counting a partly selected gap by its fraction.
    pub fn selected_rows(&self, selection: &Selection) -> f64 {
        self.scaled_rows(selection) as f64 / f64::from(WHOLE)
    }
}
