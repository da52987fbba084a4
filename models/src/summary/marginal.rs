//! One column's exact row count for each rank.

use std::ops::Range;
use std::sync::OnceLock;

use crate::query::{Rank, Selection, WHOLE, is_gap};
use crate::shared::Shared;
use crate::{Invalid, limits, require};

#[derive(Clone, Debug)]
pub struct Marginal {
    /// The rows below each rank, then all rows.
    pub(crate) below: Shared<u32>,
    /// The distinct values in each gap.
    pub(crate) distinct: Shared<u32>,
    values: OnceLock<u64>,
}

impl Marginal {
    /// `counts` has the rows of each rank, and `distinct` the values in each gap.
    pub fn new(counts: &[u32], distinct: impl Into<Shared<u32>>) -> Result<Self, Invalid> {
        let mut rows = 0;
        let running = counts.iter().map(|&count| {
            rows += u64::from(count);
            rows as u32
        });
        let below = std::iter::once(0).chain(running).collect();
        require(rows <= u32::MAX.into(), "a column counts too many rows")?;
        let marginal = Self::from_parts(below, distinct.into());
        marginal.check().map(|()| marginal)
    }

    /// They must pass [`Self::check`].
    pub(crate) fn from_parts(below: Shared<u32>, distinct: Shared<u32>) -> Self {
        Self {
            below,
            distinct,
            values: OnceLock::new(),
        }
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        require(
            (1..=limits::VALUES + 1).contains(&self.distinct.len()),
            "a column has too many values",
        )?;
        require(
            self.below.len() == 2 * self.distinct.len() + 1
                && self.below[0] == 0
                && self.below.is_sorted(),
            "a column's counts do not match its values",
        )
    }

    /// Other rows in the same dictionary.
    pub fn with_counts(&self, counts: &[u32]) -> Result<Self, Invalid> {
        Self::new(counts, self.distinct.clone())
    }

    /// The number of ranks, and so one past the last.
    pub fn ranks(&self) -> Rank {
        (self.below.len() - 1) as Rank
    }

    pub fn rows(&self) -> u64 {
        self.below(self.ranks())
    }

    /// The rows of all lower ranks.
    pub fn below(&self, rank: Rank) -> u64 {
        self.below[usize::from(rank)].into()
    }

    pub fn within(&self, ranks: Range<Rank>) -> u64 {
        self.below(ranks.end) - self.below(ranks.start)
    }

    pub fn count(&self, rank: Rank) -> u64 {
        self.within(rank..rank + 1)
    }

    pub fn distinct_in_gap(&self, rank: Rank) -> u32 {
        self.distinct[usize::from(rank / 2)]
    }

    /// The column's distinct values, without NULL.
    pub fn values(&self) -> u64 {
        *self
            .values
            .get_or_init(|| self.values_within(1..self.ranks()))
    }

    /// The distinct values that have rows, with NULL as one.
    pub fn values_within(&self, ranks: Range<Rank>) -> u64 {
        let values = |rank: Rank| {
            if is_gap(rank) {
                u64::from(self.distinct_in_gap(rank))
            } else {
                self.count(rank).min(1)
            }
        };
        ranks.map(values).sum()
    }

    /// Whether the dictionary names every value of the column.
    pub fn is_exact(&self) -> bool {
        self.distinct.iter().all(|&values| values == 0)
    }

    /// The rank of the row at `position` in the column's order.
    pub fn rank_at(&self, position: u64) -> Rank {
        (self
            .below
            .partition_point(|&below| u64::from(below) <= position)
            - 1) as Rank
    }

    /// Selected rows in units of 1 / [`WHOLE`]; integers keep sums of them exact.
    pub fn mass(&self, selection: &Selection) -> u64 {
        selection
            .spans()
            .iter()
            .map(|span| self.within(span.start..span.end) * u64::from(span.share))
            .sum()
    }

    /// The selected rows, with a gap's counted by its share.
    pub fn selected(&self, selection: &Selection) -> f64 {
        self.mass(selection) as f64 / f64::from(WHOLE)
    }

    /// Whether the selection reaches a gap in which training saw nothing.
    pub fn reaches_unseen(&self, selection: &Selection) -> bool {
        let mut ranks = selection
            .spans()
            .iter()
            .flat_map(|span| span.start..span.end);
        ranks.any(|rank| is_gap(rank) && self.count(rank) == 0)
    }
}
