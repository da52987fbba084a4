//! A join that the planner is building, and PostgreSQL's own estimates for it.
//!
//! SAFETY, for this whole file: as in `rel.rs`.

use pgrx::pg_sys::{self, JoinType};

use super::list::{items, list_of};
use super::rel::{Clause, Rel, RelSet};
use super::root::Root;

/// So many rows that PostgreSQL's rounding of a join's result is lost in them.
const MANY_ROWS: f64 = 1e30;

/// Two relations that are being joined.
#[derive(Clone, Copy)]
pub struct Join {
    pub root: Root,
    pub result: Rel,
    /// The preserved side of a left, semi or anti join.
    pub left: Rel,
    pub right: Rel,
    special: *mut pg_sys::SpecialJoinInfo,
    clauses: *mut pg_sys::List,
}

impl Join {
    pub(super) fn new(
        root: Root,
        result: Rel,
        outer: Rel,
        inner: Rel,
        extra: &pg_sys::JoinPathExtraData,
    ) -> Self {
        let is_in_order =
            RelSet::from_raw(unsafe { (*extra.sjinfo).min_righthand }).is_subset(&inner.set());
        let (left, right) = if is_in_order {
            (outer, inner)
        } else {
            (inner, outer)
        };
        Self {
            root,
            result,
            left,
            right,
            special: extra.sjinfo,
            clauses: extra.restrictlist,
        }
    }

    pub fn kind(self) -> JoinType::Type {
        unsafe { (*self.special).jointype }
    }

    pub fn clauses(self) -> impl Iterator<Item = Clause> + Clone {
        unsafe { items(self.clauses) }.map(Clause)
    }

    /// PostgreSQL's estimate of this join's rows for each row of its left side.
    pub fn rows_per_left_row(self) -> f64 {
        self.rows_of_many(self.special, self.clauses, self.right.rows()) / MANY_ROWS
    }

    /// PostgreSQL's selectivity for an inner join of the two sides on some clauses.
    pub fn selectivity(self, clauses: impl IntoIterator<Item = Clause>) -> f64 {
        let list = list_of(clauses.into_iter().map(|clause| clause.0));
        if list.is_null() {
            return 1.0;
        }
        let mut as_inner = pg_sys::SpecialJoinInfo {
            jointype: JoinType::JOIN_INNER,
            ..unsafe { *self.special }
        };
        self.rows_of_many(&mut as_inner, list, MANY_ROWS) / (MANY_ROWS * MANY_ROWS)
    }

    /// PostgreSQL's rows for the join, were its left side to have [`MANY_ROWS`].
    fn rows_of_many(
        self,
        special: *mut pg_sys::SpecialJoinInfo,
        clauses: *mut pg_sys::List,
        right_rows: f64,
    ) -> f64 {
        let mut result = *self.result.get();
        let mut left = pg_sys::RelOptInfo {
            rows: MANY_ROWS,
            ..*self.left.get()
        };
        let mut right = pg_sys::RelOptInfo {
            rows: right_rows,
            ..*self.right.get()
        };
        unsafe {
            pg_sys::set_joinrel_size_estimates(
                self.root.0,
                &mut result,
                &mut left,
                &mut right,
                special,
                clauses,
            )
        };
        result.rows
    }
}
