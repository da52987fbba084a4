//! Where a query's constants lie among a column's ranks.

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::{Rank, gap_rank, value_rank};

/// A boundary between values: the rank, then how far along a gap, then the order among the query's
/// constants in that gap. Comparing cuts as integers compares them as values.
pub(super) type Cut = u64;

pub(super) const ALONG_BITS: u32 = 24;
const ORDER_BITS: u32 = 24;
const ALONG_MAX: u64 = (1 << ALONG_BITS) - 1;

pub(super) const fn start_of(rank: Rank) -> Cut {
    (rank as Cut) << (ALONG_BITS + ORDER_BITS)
}

pub(super) const fn rank_of(cut: Cut) -> Rank {
    (cut >> (ALONG_BITS + ORDER_BITS)) as Rank
}

pub(super) const fn along_of(cut: Cut) -> u64 {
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
    pub fn value(index: usize) -> Self {
        Self {
            before: start_of(value_rank(index)),
            after: start_of(value_rank(index) + 1),
        }
    }
}

/// Turns the places of a query's constants into points. Constants in one gap of one column are
/// ordered by `compare`, so that an impossible range is empty even between two dictionary values.
pub fn points(
    places: &[(usize, Place)],
    mut compare: impl FnMut(usize, usize) -> Ordering,
) -> SmallVec<[Point; 24]> {
    struct InGap {
        gap: (usize, usize),
        along: u64,
        constant: usize,
    }
    let mut points: SmallVec<[Point; 24]> = SmallVec::from_elem(Point::default(), places.len());
    let mut sorted: SmallVec<[InGap; 24]> = SmallVec::new();
    for (constant, &(column, place)) in places.iter().enumerate() {
        match place {
            Place::Value(index) => points[constant] = Point::value(index),
            Place::Gap { index, along } => {
                // Insertion, since a sort may panic if a user-defined type's order is inconsistent.
                let gap: (usize, usize) = (column, index);
                let at: usize = sorted.partition_point(|other| {
                    other
                        .gap
                        .cmp(&gap)
                        .then_with(|| compare(other.constant, constant))
                        .is_le()
                });
                let along: u64 = ((along * (1 << ALONG_BITS) as f64) as u64).min(ALONG_MAX);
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
    let (mut along, mut order): (u64, u64) = (0, 0);
    for (at, this) in sorted.iter().enumerate() {
        match at
            .checked_sub(1)
            .map(|before| &sorted[before])
            .filter(|before| before.gap == this.gap)
        {
            None => (along, order) = (this.along, 0),
            Some(before) if compare(before.constant, this.constant).is_eq() => {}
            Some(_) => (along, order) = (along.max(this.along), order + 1),
        }
        let before: Cut = start_of(gap_rank(this.gap.1)) | along << ORDER_BITS | (2 * order + 1);
        points[this.constant] = Point {
            before,
            after: before + 1,
        };
    }
    points
}
