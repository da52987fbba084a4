//! A join that the planner is building, and PostgreSQL's own estimates for it.
//!
//! SAFETY, for this whole file: as in `rel.rs`.

use pgrx::pg_sys;
use pgrx::pg_sys::JoinType;

use super::pathlist::Pathlist;
use super::rel::Rel;
use super::relids::Relids;
use super::restrict_info::RestrictInfo;
use super::root::Root;
use crate::pg::base::list::list_of;

/// So many rows that PostgreSQL's rounding of a join's result is lost in them.
const MANY_ROWS: f64 = 1e30;

/// Two relations that are being joined. GEQO may free them after the hook's call, for which `'h` stands.
#[derive(Clone, Copy)]
pub struct Join<'p, 'h> {
    pub root: Root<'p>,
    pub joinrel: Rel<'h>,
    /// The preserved side of a left, semi or anti join.
    pub left: Rel<'h>,
    pub right: Rel<'h>,
    special: *mut pg_sys::SpecialJoinInfo,
    clauses: *mut pg_sys::List,
    /// Another extension may have sized the join: its hook runs before ours, or it directs the join search.
    pub has_passed_another_hook: bool,
}

impl<'p, 'h> Join<'p, 'h> {
    /// # Safety
    /// These must be the arguments of a call of `set_join_pathlist_hook` for a join of base relations, and `'h` must
    /// end with it. A join of partitions will not do, since GEQO may free its clauses.
    pub(super) unsafe fn new(
        root: Root<'p>,
        result: Rel<'h>,
        outer: Rel<'h>,
        inner: Rel<'h>,
        extra: &pg_sys::JoinPathExtraData,
        has_passed_another_hook: bool,
    ) -> Self {
        let is_in_order =
            unsafe { Relids::from_raw((*extra.sjinfo).min_righthand) }.is_subset(&inner.relids());
        let (left, right) = if is_in_order {
            (outer, inner)
        } else {
            (inner, outer)
        };
        Self {
            root,
            joinrel: result,
            left,
            right,
            special: extra.sjinfo,
            clauses: extra.restrictlist,
            has_passed_another_hook,
        }
    }

    pub fn join_type(self) -> JoinType::Type {
        unsafe { (*self.special).jointype }
    }

    pub fn clauses(self) -> impl Iterator<Item = RestrictInfo<'p>> + Clone {
        // SAFETY: the list lasts through the hook's call, and its clauses are in the planner's memory.
        unsafe { RestrictInfo::list(self.clauses) }
    }

    pub fn paths(self) -> Pathlist<'h> {
        // SAFETY: this is the join's own hook, in which no wrapper adds a path.
        unsafe { Pathlist::of(self.joinrel) }
    }

    /// Whether another extension has changed the rows that PostgreSQL gave the result, as pg_hint_plan
    /// does for a `Rows` hint. It holds only for the first two relations that form the result.
    pub fn has_rows_of_another_extension(self) -> bool {
        let [left, right] = [self.left, self.right].map(Rel::rows);
        !self.joinrel.is_dummy()
            && self.rows(self.special, self.clauses, [left, right]) != self.joinrel.rows()
    }

    /// PostgreSQL's estimate of this join's rows for each row of its left side.
    pub fn rows_per_left_row(self) -> f64 {
        self.rows(self.special, self.clauses, [MANY_ROWS, self.right.rows()]) / MANY_ROWS
    }

    /// PostgreSQL's selectivity for an inner join of the two sides on some clauses.
    pub fn selectivity<'c>(self, clauses: impl IntoIterator<Item = RestrictInfo<'c>>) -> f64 {
        let list = list_of(clauses.into_iter().map(|clause| clause.raw()));
        if list.is_null() {
            return 1.0;
        }
        let mut as_inner = pg_sys::SpecialJoinInfo {
            jointype: JoinType::JOIN_INNER,
            ..unsafe { *self.special }
        };
        self.rows(&mut as_inner, list, [MANY_ROWS; 2]) / (MANY_ROWS * MANY_ROWS)
    }

    /// PostgreSQL's rows for the join, were its sides to have the given rows.
    fn rows(
        self,
        special: *mut pg_sys::SpecialJoinInfo,
        clauses: *mut pg_sys::List,
        [left_rows, right_rows]: [f64; 2],
    ) -> f64 {
        let mut result = *self.joinrel.get();
        let mut left = pg_sys::RelOptInfo {
            rows: left_rows,
            ..*self.left.get()
        };
        let mut right = pg_sys::RelOptInfo {
            rows: right_rows,
            ..*self.right.get()
        };
        unsafe {
            pg_sys::set_joinrel_size_estimates(
                self.root.raw(),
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
