//! Locates a query's constants among a column's ranks.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::rank::{Rank, gap_rank, value_rank};

/// A boundary between values. From the high bits down: the rank, the offset within a gap, and the order among the
/// query's constants in that gap. Comparing cuts as integers therefore compares them as values.
pub(crate) type Cut = u64;

pub(crate) const OFFSET_BITS: u32 = 24;
const ORDER_BITS: u32 = 24;
const MAX_OFFSET: u64 = (1 << OFFSET_BITS) - 1;

/// Returns the cut before every value of this rank.
pub(crate) const fn start_of(rank: Rank) -> Cut {
    (rank as Cut) << (OFFSET_BITS + ORDER_BITS)
}

pub(crate) const fn rank_of(cut: Cut) -> Rank {
    (cut >> (OFFSET_BITS + ORDER_BITS)) as Rank
}

/// Returns a cut's offset within its gap, as a fixed-point fraction of [`OFFSET_BITS`] bits.
pub(crate) const fn offset_of(cut: Cut) -> u64 {
    (cut >> ORDER_BITS) & MAX_OFFSET
}

/// The result of searching a column's dictionary for a constant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DictionaryPosition {
    Value(usize),
    /// The constant lies before value `index`, a `fraction` of the way from the previous value.
    Gap {
        index: usize,
        fraction: f64,
    },
}

/// A constant, as the cuts just before and just after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Point {
    pub(super) before: Cut,
    pub(super) after: Cut,
}

impl Point {
    /// Returns the point of the dictionary's value at `index`.
    pub fn value(index: usize) -> Self {
        Self {
            before: start_of(value_rank(index)),
            after: start_of(value_rank(index) + 1),
        }
    }
}

/// One gap of one column.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Gap {
    column: usize,
    index: usize,
}

/// A constant that is not in the dictionary.
struct InGap {
    gap: Gap,
    offset: u64,
    constant: usize,
}

/// Turns the dictionary positions of a query's constants, each with its column, into points. `compare` orders the
/// constants that share a gap, so that an impossible range is empty even between two dictionary values. Where the
/// interpolated fractions disagree with that order, the order wins.
pub fn points(
    positions: &[(usize, DictionaryPosition)],
    mut compare: impl FnMut(usize, usize) -> Ordering,
) -> SmallVec<[Point; 24]> {
    let mut points = SmallVec::from_elem(Point::default(), positions.len());
    let mut sorted: SmallVec<[InGap; 24]> = SmallVec::new();
    for (constant, &(column, position)) in positions.iter().enumerate() {
        match position {
            DictionaryPosition::Value(index) => points[constant] = Point::value(index),
            DictionaryPosition::Gap { index, fraction } => {
                // Sort by insertion, since the standard sort may panic on a user-defined type's inconsistent order.
                let gap = Gap { column, index };
                let slot = sorted.partition_point(|other| {
                    let by_gap = other.gap.cmp(&gap);
                    by_gap
                        .then_with(|| compare(other.constant, constant))
                        .is_le()
                });
                let offset = ((fraction * (1 << OFFSET_BITS) as f64) as u64).min(MAX_OFFSET);
                let in_gap = InGap {
                    gap,
                    offset,
                    constant,
                };
                sorted.insert(slot, in_gap);
            }
        }
    }
    let (mut offset, mut order) = (0, 0);
    for (slot, this) in sorted.iter().enumerate() {
        let previous = sorted[..slot].last();
        match previous.filter(|previous| previous.gap == this.gap) {
            None => (offset, order) = (this.offset, 0),
            Some(previous) if compare(previous.constant, this.constant).is_eq() => {}
            Some(_) => (offset, order) = (offset.max(this.offset), order + 1),
        }
        let before = start_of(gap_rank(this.gap.index)) | offset << ORDER_BITS | (2 * order + 1);
        points[this.constant] = Point {
            before,
            after: before + 1,
        };
    }
    points
}
