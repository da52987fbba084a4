//! Sets of one column's values, with exact union, intersection and complement.

use smallvec::{SmallVec, smallvec};

use super::point::{Cut, start_of};
use super::{NULL_RANK, Op, Point, Rank};

const FIRST_VALUE: Cut = start_of(NULL_RANK + 1);
const END: Cut = start_of(Rank::MAX);

/// Ascending cuts: the set holds what lies between the first and second, the third and fourth...
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ValueSet(SmallVec<[Cut; 4]>);

impl ValueSet {
    pub fn everything() -> Self {
        Self(smallvec![0, END])
    }

    pub fn null() -> Self {
        Self(smallvec![0, FIRST_VALUE])
    }

    pub fn not_null() -> Self {
        Self(smallvec![FIRST_VALUE, END])
    }

    /// The values for which `value op point` is true.
    pub fn compare(op: Op, point: Point) -> Self {
        let Point { before, after } = point;
        Self(match op {
            Op::Lt => smallvec![FIRST_VALUE, before],
            Op::Le => smallvec![FIRST_VALUE, after],
            Op::Eq => smallvec![before, after],
            Op::Ne => smallvec![FIRST_VALUE, before, after, END],
            Op::Ge => smallvec![before, END],
            Op::Gt => smallvec![after, END],
        })
    }

    pub fn any_of(points: impl IntoIterator<Item = Point>) -> Self {
        let mut points: SmallVec<[Point; 8]> = points.into_iter().collect();
        points.sort_unstable_by_key(|point| point.before);
        points.dedup();
        Self(
            points
                .iter()
                .flat_map(|point| [point.before, point.after])
                .collect(),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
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

    pub(super) fn intervals(&self) -> &[[Cut; 2]] {
        self.0.as_chunks().0
    }

    fn combine(&self, other: &Self, keep: impl Fn(bool, bool) -> bool) -> Self {
        let (left, right): (&[Cut], &[Cut]) = (&self.0, &other.0);
        let mut cuts: SmallVec<[Cut; 4]> = SmallVec::new();
        let (mut i, mut j): (usize, usize) = (0, 0);
        while let Some(&cut) = left.get(i).into_iter().chain(right.get(j)).min() {
            i += usize::from(left.get(i) == Some(&cut));
            j += usize::from(right.get(j) == Some(&cut));
            if keep(i % 2 == 1, j % 2 == 1) != (cuts.len() % 2 == 1) {
                cuts.push(cut);
            }
        }
        Self(cuts)
    }
}
