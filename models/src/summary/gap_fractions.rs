//! Converts a set of values to a selection of ranks.
//!
//! A gap holds several values that are not in the dictionary, so a set may select a fraction of it. The fraction counts
//! every value that the set may touch, so a larger set never gets a smaller fraction.

use std::ops::Range;

use smallvec::SmallVec;

use super::marginal::Marginal;
use crate::query::{
    Cut, Gaps, OFFSET_BITS, Rank, Selection, ValueSet, WHOLE, offset_of, rank_of, start_of,
};

/// The parts of a set that lie inside one gap, in ascending order.
type Pieces = SmallVec<[Range<Cut>; 4]>;

impl Selection {
    /// Selects the ranks of the marginal's column that the set touches.
    pub fn new(set: &ValueSet, marginal: &Marginal, gaps: Gaps) -> Self {
        let mut selection = Self::default();
        let mut pieces = Pieces::new();
        let end_of_ranks = start_of(marginal.ranks());
        for interval in set.intervals() {
            let (mut from, to) = (interval.start, interval.end.min(end_of_ranks));
            while from < to {
                let rank = rank_of(from);
                if pieces
                    .first()
                    .is_some_and(|piece| rank_of(piece.start) != rank)
                {
                    selection.push_gap(&mut pieces, marginal, gaps);
                }
                if from == start_of(rank) && rank < rank_of(to) {
                    selection.push(rank, rank_of(to), WHOLE);
                    from = start_of(rank_of(to));
                } else {
                    pieces.push(from..to.min(start_of(rank + 1)));
                    from = start_of(rank + 1);
                }
            }
        }
        selection.push_gap(&mut pieces, marginal, gaps);
        selection
    }

    /// Appends the fraction of their gap that the pieces select, if there are any pieces, and clears them.
    fn push_gap(&mut self, pieces: &mut Pieces, marginal: &Marginal, gaps: Gaps) {
        let Some(rank) = pieces.first().map(|piece| rank_of(piece.start)) else {
            return;
        };
        let values = u64::from(marginal.distinct_in_gap(rank)).clamp(1, u64::from(WHOLE));
        let touched = match gaps {
            _ if values == 1 => 1,
            Gaps::Interpolated => touched_by_position(pieces, rank, values),
            Gaps::NotInterpolated => touched_without_positions(pieces, rank, values),
        };
        self.push(rank, rank + 1, (touched * u64::from(WHOLE) / values) as u32);
        pieces.clear();
    }
}

/// Counts the gap's values that the pieces reach, assuming that the values are evenly spaced.
fn touched_by_position(pieces: &[Range<Cut>], rank: Rank, values: u64) -> u64 {
    let slot = |cut: Cut| {
        if rank_of(cut) > rank {
            values - 1
        } else {
            (offset_of(cut) * values) >> OFFSET_BITS
        }
    };
    let (mut touched, mut next_slot) = (0, 0);
    for piece in pieces {
        let end_slot = slot(piece.end) + 1;
        touched += end_slot.saturating_sub(slot(piece.start).max(next_slot));
        next_slot = end_slot;
    }
    touched
}

/// Guesses how many of the gap's values the pieces reach, for a type that cannot be interpolated: all for `<>`, one for
/// each `=` (up to half), and half for any range.
fn touched_without_positions(pieces: &[Range<Cut>], rank: Rank, values: u64) -> u64 {
    let is_point = |from: Cut, to: Cut| from % 2 == 1 && to == from + 1;
    let spans_the_gap =
        pieces[0].start == start_of(rank) && pieces[pieces.len() - 1].end == start_of(rank + 1);
    let lacks_only_points = spans_the_gap
        && pieces
            .array_windows()
            .all(|[piece, next]| is_point(piece.end, next.start));
    if lacks_only_points {
        values
    } else if pieces.iter().all(|piece| is_point(piece.start, piece.end)) {
        (pieces.len() as u64).min(values.div_ceil(2))
    } else {
        values.div_ceil(2)
    }
}
