//! Sets of one column's values, with exact union, intersection and complement.

use std::ops::Range;

use smallvec::{SmallVec, smallvec};

use super::point::{Cut, Point, start_of};
use super::rank::{NULL_RANK, Rank, gap_rank, value_rank};
use crate::limits;

const FIRST_VALUE: Cut = start_of(NULL_RANK + 1);
const END: Cut = start_of(Rank::MAX);

/// A comparison of a column with a constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Lt,
    Le,
    Eq,
    Ne,
    Ge,
    Gt,
}

impl Op {
    /// The operator that means the same with its sides swapped.
    pub fn commuted(self) -> Self {
        match self {
            Self::Lt => Self::Gt,
            Self::Le => Self::Ge,
            Self::Ge => Self::Le,
            Self::Gt => Self::Lt,
            Self::Eq | Self::Ne => self,
        }
    }
}

/// A set of values as ascending cuts: it holds what lies between the first and second, the third and fourth, and so on.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ValueSet {
    cuts: SmallVec<[Cut; 4]>,
}

impl ValueSet {
    pub fn everything() -> Self {
        Self {
            cuts: smallvec![0, END],
        }
    }

    pub fn null() -> Self {
        Self {
            cuts: smallvec![0, FIRST_VALUE],
        }
    }

    pub fn not_null() -> Self {
        Self {
            cuts: smallvec![FIRST_VALUE, END],
        }
    }

    /// The values for which `value op point` is true.
    pub fn compare(op: Op, point: Point) -> Self {
        let Point { before, after } = point;
        let cuts = match op {
            Op::Lt => smallvec![FIRST_VALUE, before],
            Op::Le => smallvec![FIRST_VALUE, after],
            Op::Eq => smallvec![before, after],
            Op::Ne => smallvec![FIRST_VALUE, before, after, END],
            Op::Ge => smallvec![before, END],
            Op::Gt => smallvec![after, END],
        };
        Self { cuts }
    }

    /// The values of an IN list.
    pub fn any_of(points: impl IntoIterator<Item = Point>) -> Self {
        let mut points: SmallVec<[Point; 8]> = points.into_iter().collect();
        points.sort_unstable_by_key(|point| point.before);
        points.dedup();
        let cuts = points.iter().flat_map(|point| [point.before, point.after]);
        Self {
            cuts: cuts.collect(),
        }
    }

    /// Builds the set for a test that was evaluated on NULL and on each dictionary value. A gap passes if the two
    /// nearest values do. A dummy value beyond every dictionary passes too, so that the set is never empty: a query
    /// must reduce to the same alternatives in the dictionaries of new values.
    pub fn from_test_results(null_passes: bool, passes: &[bool]) -> Self {
        let gap_passes = |index: usize| {
            let above = index.min(passes.len().saturating_sub(1)).max(1);
            passes.get(above - 1..=above) == Some(&[true; 2])
        };
        let mut cuts = SmallVec::new();
        let mut mark = |rank: Rank, passes: bool| {
            if passes != (cuts.len() % 2 == 1) {
                cuts.push(start_of(rank));
            }
        };
        mark(NULL_RANK, null_passes);
        for (index, &value_passes) in passes.iter().enumerate() {
            mark(gap_rank(index), gap_passes(index));
            mark(value_rank(index), value_passes);
        }
        mark(gap_rank(passes.len()), gap_passes(passes.len()));
        mark(value_rank(passes.len()), false);
        Self { cuts }.union(&Self::any_of([Point::value(limits::VALUES)]))
    }

    pub fn is_empty(&self) -> bool {
        self.cuts.is_empty()
    }

    pub fn union(&self, other: &Self) -> Self {
        self.combine(other, |here, there| here || there)
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.combine(other, |here, there| here && there)
    }

    pub fn minus(&self, other: &Self) -> Self {
        self.combine(other, |here, there| here && !there)
    }

    /// Returns the ranks of the set's members among NULL and a dictionary's `values`. The ranges may include gaps.
    pub fn rank_ranges(&self, values: usize) -> SmallVec<[Range<Rank>; 2]> {
        let end = Cut::from(value_rank(values));
        let first_from = |cut: Cut| cut.div_ceil(start_of(1)).min(end) as Rank;
        let ranks = |interval: Range<Cut>| first_from(interval.start)..first_from(interval.end);
        self.intervals().map(ranks).collect()
    }

    /// The set's disjoint parts, in ascending order.
    pub(crate) fn intervals(&self) -> impl Iterator<Item = Range<Cut>> {
        let (pairs, _) = self.cuts.as_chunks();
        pairs.iter().map(|&[from, to]| from..to)
    }

    /// Returns the values for which `keep` holds, given whether each set contains them. Merges the two lists of cuts: a
    /// value is in a set if an odd number of that set's cuts precede it.
    fn combine(&self, other: &Self, keep: impl Fn(bool, bool) -> bool) -> Self {
        let (left, right) = (&self.cuts, &other.cuts);
        let mut cuts = SmallVec::new();
        let (mut left_passed, mut right_passed) = (0, 0);
        while let Some(&cut) = left
            .get(left_passed)
            .into_iter()
            .chain(right.get(right_passed))
            .min()
        {
            left_passed += usize::from(left.get(left_passed) == Some(&cut));
            right_passed += usize::from(right.get(right_passed) == Some(&cut));
            if keep(left_passed % 2 == 1, right_passed % 2 == 1) != (cuts.len() % 2 == 1) {
                cuts.push(cut);
            }
        }
        Self { cuts }
    }
}
