//! A join that the planner is building, and PostgreSQL's own estimates for it.

use pgrx::pg_sys::{self, JoinType};

use super::pathlist::Pathlist;
use super::rel::Rel;
use super::relids::Relids;
use super::restrict_info::RestrictInfo;
use super::root::Root;
use crate::pg::base::list::list_of;
use crate::pg::nodes::Expr;

/// An input size so large that PostgreSQL's rounding of the join's rows does not matter.
const MANY_ROWS: f64 = 1e30;

/// Two relations that are being joined. GEQO may free them after the hook's call, for which `'h` stands.
#[derive(Clone, Copy)]
pub struct Join<'p, 'h> {
    pub root: Root<'p>,
    pub joinrel: Rel<'h>,
    /// The preserved side of a left, semi or anti join.
    pub left: Rel<'h>,
    pub right: Rel<'h>,
    /// `left` and `right` again, as the outer and the inner input of the paths that have just been built.
    pub outer: Rel<'h>,
    pub inner: Rel<'h>,
    /// The join type of those paths, which says which side they preserve or make unique.
    pub path_type: JoinType::Type,
    pub(super) sjinfo: *mut pg_sys::SpecialJoinInfo,
    pub(super) clauses: *mut pg_sys::List,
    /// Whether another extension may have sized the join: its hook runs before ours, or it directs the join search.
    pub has_passed_another_hook: bool,
}

impl<'p, 'h> Join<'p, 'h> {
    /// Returns `None` for a join of partitions, whose clauses GEQO may free. It keeps PostgreSQL's estimate.
    ///
    /// # Safety
    /// These must be the arguments of a call of `set_join_pathlist_hook`, and `'h` must end with it.
    pub(super) unsafe fn new(
        root: Root<'p>,
        [joinrel, outer, inner]: [Rel<'h>; 3],
        path_type: JoinType::Type,
        extra: &pg_sys::JoinPathExtraData,
        has_passed_another_hook: bool,
    ) -> Option<Self> {
        // SAFETY: every join has a `SpecialJoinInfo`, which is made up for an inner join.
        let min_right = unsafe { Relids::from_raw((*extra.sjinfo).min_righthand) };
        let is_in_order = min_right.is_subset(&inner.relids());
        joinrel.is_base_or_join().then_some(Self {
            root,
            joinrel,
            left: if is_in_order { outer } else { inner },
            right: if is_in_order { inner } else { outer },
            outer,
            inner,
            path_type,
            sjinfo: extra.sjinfo,
            clauses: extra.restrictlist,
            has_passed_another_hook,
        })
    }

    fn sjinfo(self) -> &'h pg_sys::SpecialJoinInfo {
        // SAFETY: the struct lasts through the hook's call.
        unsafe { &*self.sjinfo }
    }

    pub fn join_type(self) -> JoinType::Type {
        self.sjinfo().jointype
    }

    pub fn clauses(self) -> impl Iterator<Item = RestrictInfo<'p>> + Clone + use<'p> {
        // SAFETY: the list lasts through the hook's call, and its clauses are in the planner's memory.
        unsafe { RestrictInfo::list(self.clauses) }
    }

    pub fn paths(self) -> Pathlist<'h> {
        // SAFETY: this is the join's own hook, in which no wrapper adds a path.
        unsafe { Pathlist::of(self.joinrel) }
    }

    /// Whether another extension has changed the rows that PostgreSQL gave the join, as pg_hint_plan does for a `Rows`
    /// hint. The answer is valid only for the first pair of relations that forms the join.
    pub fn has_rows_of_another_extension(self) -> bool {
        let input_rows = [self.left, self.right].map(Rel::rows);
        !self.joinrel.is_dummy()
            && self.rows(self.join_type(), self.clauses, input_rows) != self.joinrel.rows()
    }

    /// Returns PostgreSQL's estimate of the join's rows for each row of its left side.
    pub fn rows_per_left_row(self) -> f64 {
        let input_rows = [MANY_ROWS, self.right.rows()];
        self.rows(self.join_type(), self.clauses, input_rows) / MANY_ROWS
    }

    /// Returns PostgreSQL's estimate of the fraction of a left join's preserved rows that have a match.
    pub fn matched_fraction(self) -> f64 {
        let relids = self.joinrel.relids();
        let quals = self
            .clauses()
            .filter(|clause| !clause.is_pushed_down(&relids));
        // Bare expressions, since a clause would return or keep the selectivity that it caches for the left join.
        let quals = list_of(quals.map(|clause| clause.expression().raw()));
        let sjinfo = &mut pg_sys::SpecialJoinInfo {
            jointype: JoinType::JOIN_SEMI,
            ..*self.sjinfo()
        };
        // SAFETY: the function keeps no pointer to our copy, whose right side has been built by now.
        unsafe {
            pg_sys::clauselist_selectivity(self.root.raw(), quals, 0, JoinType::JOIN_SEMI, sjinfo)
        }
    }

    /// Returns PostgreSQL's selectivity for a condition on the join's rows, without any that a clause has cached.
    pub fn expression_selectivity(self, condition: Expr) -> f64 {
        // SAFETY: the function takes a bare expression over the level's relations.
        unsafe {
            pg_sys::clause_selectivity(
                self.root.raw(),
                condition.raw(),
                0,
                self.join_type(),
                self.sjinfo,
            )
        }
    }

    /// Returns PostgreSQL's selectivity for an inner join of the two sides on some clauses.
    pub fn selectivity<'c>(self, clauses: impl IntoIterator<Item = RestrictInfo<'c>>) -> f64 {
        let list = list_of(clauses.into_iter().map(RestrictInfo::raw));
        if list.is_null() {
            return 1.0;
        }
        self.rows(JoinType::JOIN_INNER, list, [MANY_ROWS; 2]) / (MANY_ROWS * MANY_ROWS)
    }

    /// Returns PostgreSQL's rows for the join, if it had this type, these clauses and inputs of these sizes.
    fn rows(self, jointype: JoinType::Type, clauses: *mut pg_sys::List, rows: [f64; 2]) -> f64 {
        let (root, sjinfo) = (self.root.raw(), &mut { *self.sjinfo() });
        let [join, left, right] = &mut [*self.joinrel.get(), *self.left.get(), *self.right.get()];
        (sjinfo.jointype, [left.rows, right.rows]) = (jointype, rows);
        // SAFETY: `clauses` is a list of `RestrictInfo`s, and the function keeps no pointer to our shallow copies.
        unsafe { pg_sys::set_joinrel_size_estimates(root, join, left, right, sjinfo, clauses) };
        join.rows
    }
}
