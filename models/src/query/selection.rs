//! Selections: the fraction of each rank that a filter selects.

use std::ops::Range;

use smallvec::SmallVec;

use super::rank::Rank;

/// The fixed-point fraction that means one: a rank that is selected entirely.
pub const WHOLE: u32 = 1 << 24;

/// Whether a column's type lets a constant's position within a gap be interpolated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gaps {
    Interpolated,
    NotInterpolated,
}

/// Either the whole of ranks `start..end`, or a fraction of one gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: Rank,
    pub end: Rank,
    /// The selected fraction, out of [`WHOLE`].
    pub fraction: u32,
}

/// The ranks of one column that a filter selects, as ascending, disjoint spans.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    spans: SmallVec<[Span; 3]>,
}

impl Selection {
    /// Selects whole ranks, which must be given in ascending order.
    pub fn of_ranks(ranges: impl IntoIterator<Item = Range<Rank>>) -> Self {
        let mut selection = Self::default();
        for range in ranges {
            selection.push(range.start, range.end, WHOLE);
        }
        selection
    }

    /// Selects a single value from a rank that holds `values` distinct ones.
    pub fn of_one_value(rank: Rank, values: u32) -> Self {
        let mut selection = Self::default();
        selection.push(rank, rank + 1, WHOLE.div_ceil(values));
        selection
    }

    /// Returns the ranks that both select, each with the smaller of its two fractions.
    pub fn intersection(&self, other: &Self) -> Self {
        let mut both = Self::default();
        for here in &self.spans {
            for there in &other.spans {
                let (start, end) = (here.start.max(there.start), here.end.min(there.end));
                both.push(start, end, here.fraction.min(there.fraction));
            }
        }
        both
    }

    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    /// Returns the range from the first selected rank to the last.
    pub fn hull(&self) -> Range<Rank> {
        self.spans
            .first()
            .zip(self.spans.last())
            .map_or(0..0, |(first, last)| first.start..last.end)
    }

    /// Whether no gap is only partly selected.
    pub fn is_whole(&self) -> bool {
        self.spans.iter().all(|span| span.fraction == WHOLE)
    }

    /// Returns the selected fraction of a rank, out of [`WHOLE`].
    pub fn fraction_of(&self, rank: Rank) -> u32 {
        let span = self
            .spans
            .get(self.spans.partition_point(|span| span.end <= rank));
        span.filter(|span| span.start <= rank)
            .map_or(0, |span| span.fraction)
    }

    /// Appends ranks above those already selected, merging whole spans that touch.
    pub(crate) fn push(&mut self, start: Rank, end: Rank, fraction: u32) {
        match self.spans.last_mut() {
            _ if start >= end => {}
            Some(last) if last.end >= start && last.fraction == WHOLE && fraction == WHOLE => {
                last.end = last.end.max(end);
            }
            _ => self.spans.push(Span {
                start,
                end,
                fraction,
            }),
        }
    }
}
