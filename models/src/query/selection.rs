//! How much of each rank a set of values takes.
//!
//! A gap holds several values that the dictionary does not name, so a set may take a share of it.
//! The share counts every value that the set may touch: a larger set never gets a smaller share.

use std::ops::Range;

use smallvec::SmallVec;

use super::point::{ALONG_BITS, Cut, along_of, rank_of, start_of};
use super::{Rank, ValueSet};
use crate::summary::Marginal;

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
    pub share: u32,
}

/// Ascending, disjoint spans.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Selection(SmallVec<[Span; 3]>);

impl Selection {
    /// Whole ranks, given in ascending order.
    pub fn of_ranks(ranges: impl IntoIterator<Item = Range<Rank>>) -> Self {
        let mut selection: Self = Self::default();
        for range in ranges {
            selection.push(range.start, range.end, WHOLE);
        }
        selection
    }

    pub fn new(set: &ValueSet, marginal: &Marginal, gaps: Gaps) -> Self {
        let mut selection: Self = Self::default();
        // The parts of the set inside the gap that is being read.
        let mut pieces: SmallVec<[[Cut; 2]; 4]> = SmallVec::new();
        let end_of_ranks: Cut = start_of(marginal.ranks());
        for &[mut from, to] in set.intervals() {
            let to: Cut = to.min(end_of_ranks);
            while from < to {
                let rank: Rank = rank_of(from);
                if pieces
                    .first()
                    .is_some_and(|piece| rank_of(piece[0]) != rank)
                {
                    selection.push_gap(&mut pieces, marginal, gaps);
                }
                if from == start_of(rank) && rank < rank_of(to) {
                    selection.push(rank, rank_of(to), WHOLE);
                    from = start_of(rank_of(to));
                } else {
                    pieces.push([from, to.min(start_of(rank + 1))]);
                    from = start_of(rank + 1);
                }
            }
        }
        selection.push_gap(&mut pieces, marginal, gaps);
        selection
    }

    pub fn spans(&self) -> &[Span] {
        &self.0
    }

    /// From the first rank touched to the last.
    pub fn hull(&self) -> Range<Rank> {
        self.0
            .first()
            .zip(self.0.last())
            .map_or(0..0, |(first, last)| first.start..last.end)
    }

    pub fn is_whole(&self) -> bool {
        self.0.iter().all(|span| span.share == WHOLE)
    }

    pub fn share_of(&self, rank: Rank) -> u32 {
        let span: Option<&Span> = self.0.get(self.0.partition_point(|span| span.end <= rank));
        span.filter(|span| span.start <= rank)
            .map_or(0, |span| span.share)
    }

    fn push(&mut self, start: Rank, end: Rank, share: u32) {
        match self.0.last_mut() {
            _ if start >= end => {}
            Some(last) if last.end >= start && last.share == WHOLE && share == WHOLE => {
                last.end = last.end.max(end);
            }
            _ => self.0.push(Span { start, end, share }),
        }
    }

    fn push_gap(&mut self, pieces: &mut SmallVec<[[Cut; 2]; 4]>, marginal: &Marginal, gaps: Gaps) {
        let Some(rank) = pieces.first().map(|piece| rank_of(piece[0])) else {
            return;
        };
        let values: u64 = u64::from(marginal.distinct_in_gap(rank)).clamp(1, u64::from(WHOLE));
        let touched: u64 = match gaps {
            _ if values == 1 => 1,
            Gaps::Measured => touched_by_position(pieces, rank, values),
            Gaps::Opaque => touched_by_shape(pieces, rank, values),
        };
        self.push(rank, rank + 1, (touched * u64::from(WHOLE) / values) as u32);
        pieces.clear();
    }
}

/// Spreads the gap's values evenly, and counts those that the pieces reach.
fn touched_by_position(pieces: &[[Cut; 2]], rank: Rank, values: u64) -> u64 {
    let slot = |cut: Cut| {
        if rank_of(cut) > rank {
            values - 1
        } else {
            (along_of(cut) * values) >> ALONG_BITS
        }
    };
    let (mut touched, mut next): (u64, u64) = (0, 0);
    for &[from, to] in pieces {
        touched += (slot(to) + 1).saturating_sub(slot(from).max(next));
        next = slot(to) + 1;
    }
    touched
}

/// With no positions, a single constant is one value and any range is half of them.
fn touched_by_shape(pieces: &[[Cut; 2]], rank: Rank, values: u64) -> u64 {
    let is_point = |from: Cut, to: Cut| from % 2 == 1 && to == from + 1;
    let lacks_only_points: bool = pieces[0][0] == start_of(rank)
        && pieces[pieces.len() - 1][1] == start_of(rank + 1)
        && pieces
            .windows(2)
            .all(|pair| is_point(pair[0][1], pair[1][0]));
    if lacks_only_points {
        values
    } else if pieces.iter().all(|&[from, to]| is_point(from, to)) {
        (pieces.len() as u64).min(values.div_ceil(2))
    } else {
        values.div_ceil(2)
    }
}
