//! Where a query's constants lie among a column's ranks.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::rank::{Rank, gap_rank, value_rank};

/// A boundary between values: the rank, then how far along a gap, then the order among the query's
/// constants in that gap. Comparing cuts as integers compares them as values.
pub(crate) type Cut = u64;

pub(crate) const ALONG_BITS: u32 = 24;
const ORDER_BITS: u32 = 24;
const ALONG_MAX: u64 = (1 << ALONG_BITS) - 1;

/// The cut before everything of this rank.
pub(crate) const fn start_of(rank: Rank) -> Cut {
    (rank as Cut) << (ALONG_BITS + ORDER_BITS)
}

pub(crate) const fn rank_of(cut: Cut) -> Rank {
    (cut >> (ALONG_BITS + ORDER_BITS)) as Rank
}

/// How far along its gap a cut lies, out of two to the power of [`ALONG_BITS`].
pub(crate) const fn along_of(cut: Cut) -> u64 {
    (cut >> ORDER_BITS) & ALONG_MAX
}

/// What a search of the dictionary found for a constant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Value(usize),
    /// Before value `index`, a share `along` of the way from the one before it.
    Gap {
        index: usize,
        along: f64,
    },
}

/// A constant, as the cuts just before and just after it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Point {
    pub(super) before: Cut,
    pub(super) after: Cut,
}

impl Point {
    /// The dictionary's value number `index`.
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

/// A constant that the dictionary does not name.
struct InGap {
    gap: Gap,
    along: u64,
    constant: usize,
}

/// Turns the places of a query's constants, each with its column, into points. Constants in one
/// gap of one column are ordered by `compare`, so that an impossible range is empty even between
/// two dictionary values. Where their positions disagree with that order, the order wins.
pub fn points(
    places: &[(usize, Place)],
    mut compare: impl FnMut(usize, usize) -> Ordering,
) -> SmallVec<[Point; 24]> {
    let mut points = SmallVec::from_elem(Point::default(), places.len());
    let mut sorted: SmallVec<[InGap; 24]> = SmallVec::new();
    for (constant, &(column, place)) in places.iter().enumerate() {
        match place {
            Place::Value(index) => points[constant] = Point::value(index),
            Place::Gap { index, along } => {
                // Insertion, since a sort may panic if a user-defined type's order is inconsistent.
                let gap = Gap { column, index };
                let at = sorted.partition_point(|other| {
                    let by_gap = other.gap.cmp(&gap);
                    by_gap
                        .then_with(|| compare(other.constant, constant))
                        .is_le()
                });
                let along = ((along * (1 << ALONG_BITS) as f64) as u64).min(ALONG_MAX);
                sorted.insert(
                    at,
                    InGap {
                        gap,
                        along,
                        constant,
                    },
                );
            }
        }
    }
    let (mut along, mut order) = (0, 0);
    for (at, this) in sorted.iter().enumerate() {
        let previous = sorted[..at].last();
        match previous.filter(|previous| previous.gap == this.gap) {
            None => (along, order) = (this.along, 0),
            Some(previous) if compare(previous.constant, this.constant).is_eq() => {}
            Some(_) => (along, order) = (along.max(this.along), order + 1),
        }
        let before = start_of(gap_rank(this.gap.index)) | along << ORDER_BITS | (2 * order + 1);
        points[this.constant] = Point {
            before,
            after: before + 1,
        };
    }
    points
}
