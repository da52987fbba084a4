//! How much of each rank a filter takes.

use std::ops::Range;

use smallvec::SmallVec;

use super::rank::Rank;

/// The share of a rank that is taken entirely.
pub const WHOLE: u32 = 1 << 24;

/// Whether a column's type can say how far along a gap a constant lies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gaps {
    Measured,
    Opaque,
}

/// Ranks `start..end`, taken whole; or one gap, taken in part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: Rank,
    pub end: Rank,
    /// Out of [`WHOLE`].
    pub share: u32,
}

/// Ascending, disjoint spans.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection {
    spans: SmallVec<[Span; 3]>,
}

impl Selection {
    /// Whole ranks, given in ascending order.
    pub fn of_ranks(ranges: impl IntoIterator<Item = Range<Rank>>) -> Self {
        let mut selection = Self::default();
        for range in ranges {
            selection.push(range.start, range.end, WHOLE);
        }
        selection
    }

    /// One of the `values` that a rank holds.
    pub fn one_of(rank: Rank, values: u32) -> Self {
        let mut selection = Self::default();
        selection.push(rank, rank + 1, WHOLE.div_ceil(values));
        selection
    }

    /// The ranks of both, each with the smaller of its shares.
    pub fn intersection(&self, other: &Self) -> Self {
        let mut both = Self::default();
        for here in &self.spans {
            for there in &other.spans {
                let (start, end) = (here.start.max(there.start), here.end.min(there.end));
                both.push(start, end, here.share.min(there.share));
            }
        }
        both
    }

    pub fn spans(&self) -> &[Span] {
        &self.spans
    }

    /// From the first rank touched to the last.
    pub fn hull(&self) -> Range<Rank> {
        self.spans
            .first()
            .zip(self.spans.last())
            .map_or(0..0, |(first, last)| first.start..last.end)
    }

    /// Whether no gap is taken in part.
    pub fn is_whole(&self) -> bool {
        self.spans.iter().all(|span| span.share == WHOLE)
    }

    /// How much of a rank is taken, out of [`WHOLE`].
    pub fn share_of(&self, rank: Rank) -> u32 {
        let span = self
            .spans
            .get(self.spans.partition_point(|span| span.end <= rank));
        span.filter(|span| span.start <= rank)
            .map_or(0, |span| span.share)
    }

    /// Adds ranks above the rest. Whole spans that touch become one.
    pub(crate) fn push(&mut self, start: Rank, end: Rank, share: u32) {
        match self.spans.last_mut() {
            _ if start >= end => {}
            Some(last) if last.end >= start && last.share == WHOLE && share == WHOLE => {
                last.end = last.end.max(end);
            }
            _ => self.spans.push(Span { start, end, share }),
        }
    }
}
