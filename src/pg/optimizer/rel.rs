//! The planner's relations. Their paths can be reached only from their own hooks, through [`super::pathlist`].

use std::marker::PhantomData;

use pgrx::pg_sys;
use pgrx::pg_sys::{Oid, RelOptKind};

use super::param_path_info::ParamPathInfo;
use super::relids::Relids;
use super::restrict_info::RestrictInfo;
use crate::pg::base::list::items;
use crate::pg::nodes::expr::{Expr, Var};

/// A `RelOptInfo`: a table, a subquery, a join or an upper relation.
///
/// The planner can free one before it has finished. GEQO frees the joins that it only tries, so a hook is lent a join
/// for that call alone. Join removal frees a base relation, so one that can be kept checks for that at each use.
#[derive(Clone, Copy)]
pub struct Rel<'a> {
    raw: *mut pg_sys::RelOptInfo,
    root: *mut pg_sys::PlannerInfo,
    rti: u32,
    may_be_removed: bool,
    lifetime: PhantomData<&'a pg_sys::RelOptInfo>,
}

impl PartialEq for Rel<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.raw == other.raw
    }
}

impl<'a> Rel<'a> {
    /// # Safety
    /// `raw` must be a relation of `root`, and both must stay allocated for `'a`.
    pub(in crate::pg) unsafe fn from_raw(
        root: *mut pg_sys::PlannerInfo,
        raw: *mut pg_sys::RelOptInfo,
    ) -> Self {
        Self {
            raw,
            root,
            // SAFETY: the caller's promise.
            rti: unsafe { (*raw).relid },
            may_be_removed: false,
            lifetime: PhantomData,
        }
    }

    /// Looks a base relation up in `simple_rel_array`.
    ///
    /// # Safety
    /// The planner's memory must last for `'a`.
    pub(super) unsafe fn find(root: *mut pg_sys::PlannerInfo, rti: u32) -> Option<Self> {
        // SAFETY: the caller's promise.
        let raw = unsafe { simple_rel(root, rti) };
        (!raw.is_null()).then_some(Self {
            raw,
            root,
            rti,
            may_be_removed: true,
            lifetime: PhantomData,
        })
    }

    /// # Safety
    /// This must be a base relation, and the planner's memory must last for `'p`.
    pub(super) unsafe fn checked_for_removal<'p>(self) -> Rel<'p> {
        Rel {
            may_be_removed: true,
            lifetime: PhantomData,
            ..self
        }
    }

    /// Whether join removal has taken the relation out of the query. Most other methods then panic.
    pub fn is_removed(self) -> bool {
        // SAFETY: the `PlannerInfo` lasts for `'a`.
        self.may_be_removed && unsafe { simple_rel(self.root, self.rti) } != self.raw
    }

    pub(super) fn is_base_rel_of(self, root: *mut pg_sys::PlannerInfo) -> bool {
        self.root == root && self.rti != 0
    }

    pub(in crate::pg) fn raw(self) -> *mut pg_sys::RelOptInfo {
        assert!(!self.is_removed(), "the planner has removed the relation");
        self.raw
    }

    pub(in crate::pg) fn get(self) -> &'a pg_sys::RelOptInfo {
        // SAFETY: `raw` has checked that the relation is still there.
        unsafe { &*self.raw() }
    }

    /// Returns the range table index, which is zero for a join.
    pub fn rti(self) -> u32 {
        self.rti
    }

    pub fn relids(self) -> Relids {
        // SAFETY: `relids` is a `Bitmapset`.
        unsafe { Relids::from_raw(self.get().relids) }
    }

    /// Whether this is a base relation or a join of base relations, rather than a child of either.
    pub fn is_base_or_join(self) -> bool {
        matches!(
            self.get().reloptkind,
            RelOptKind::RELOPT_BASEREL | RelOptKind::RELOPT_JOINREL
        )
    }

    /// Whether this is a stage above the joins, such as a grouping, which has no rows of its own.
    pub fn is_upper(self) -> bool {
        matches!(
            self.get().reloptkind,
            RelOptKind::RELOPT_UPPER_REL | RelOptKind::RELOPT_OTHER_UPPER_REL
        )
    }

    /// Returns the estimated rows. They are zero before the relation is sized, and if it is proved to be empty.
    pub fn rows(self) -> f64 {
        self.get().rows
    }

    /// Replaces the estimated rows. The paths built so far keep theirs.
    pub fn set_rows(self, rows: f64) {
        // SAFETY: `raw` has checked that the relation is still there.
        unsafe { (*self.raw()).rows = super::rows::clamp_row_est(rows) }
    }

    /// Raises the rows before any clause to at least the estimated rows. They limit a column's distinct values.
    pub fn raise_tuples_to_rows(self) {
        // SAFETY: `raw` has checked that the relation is still there.
        unsafe { (*self.raw()).tuples = self.tuples().max(self.rows()) }
    }

    /// Whether a relation that has been sized is proved to be empty. Unlike `IS_DUMMY_REL`, this reads no path.
    pub fn is_dummy(self) -> bool {
        self.rows() == 0.0
    }

    pub fn pages(self) -> u32 {
        self.get().pages
    }

    /// Returns a table's rows before any clause is applied.
    pub fn tuples(self) -> f64 {
        self.get().tuples
    }

    /// Returns roughly what a sequential scan of the table costs.
    pub fn seq_scan_cost(self) -> f64 {
        // SAFETY: settings change only on this thread.
        let (per_page, per_tuple) = unsafe { (pg_sys::seq_page_cost, pg_sys::cpu_tuple_cost) };
        f64::from(self.pages()) * per_page + self.tuples().max(0.0) * per_tuple
    }

    pub fn has_indexes(self) -> bool {
        !self.get().indexlist.is_null()
    }

    /// Returns the columns that have a unique index of their own, with no predicate.
    pub fn unique_columns(self) -> impl Iterator<Item = Var> {
        // SAFETY: the indexes live as long as the relation, and `indexkeys` has a slot for each key column.
        unsafe {
            items::<pg_sys::IndexOptInfo>(self.get().indexlist)
                .map(|index| &*index)
                .filter(|index| index.unique && index.nkeycolumns == 1 && index.indpred.is_null())
                .map(move |index| Var {
                    rti: self.rti,
                    attnum: *index.indexkeys as i16,
                })
        }
    }

    /// Returns the role whose privileges apply, as a view's owner's do. It is invalid for the current user.
    pub fn user(self) -> Oid {
        self.get().userid
    }

    /// Returns the clauses that read this relation alone: its `baserestrictinfo`.
    pub fn clauses(self) -> impl ExactSizeIterator<Item = RestrictInfo<'a>> + Clone {
        // SAFETY: the planner never frees a `RestrictInfo`.
        unsafe { RestrictInfo::list(self.get().baserestrictinfo) }
    }

    /// Whether the relation has join clauses other than those from equivalence classes.
    pub fn has_join_clauses(self) -> bool {
        !self.get().joininfo.is_null()
    }

    /// Returns the join clauses other than those from equivalence classes, such as an outer join's.
    pub fn join_clauses(self) -> impl Iterator<Item = RestrictInfo<'a>> {
        // SAFETY: `joininfo` is a list of clauses that live as long as the relation.
        unsafe { RestrictInfo::list(self.get().joininfo) }
    }

    /// Returns the plain columns that the rest of the query needs from this relation.
    pub fn target_vars(self) -> Vec<Var> {
        // SAFETY: every relation has a target, which is a list of expressions.
        unsafe { Expr::list((*self.get().reltarget).exprs) }
            .filter_map(Expr::var)
            .collect()
    }

    /// Returns the parameterisations for which paths have been built so far.
    pub fn param_path_infos(self) -> impl Iterator<Item = ParamPathInfo<'a>> {
        // SAFETY: `add_path` frees only paths, and these are in the relation's memory.
        unsafe { ParamPathInfo::list(self.get().ppilist) }
    }

    /// Whether some of the relation's partitions were pruned.
    pub fn is_pruned(self) -> bool {
        // SAFETY: `live_parts` is a `Bitmapset`, or null for an empty one.
        unsafe { pg_sys::bms_num_members(self.get().live_parts) < self.get().nparts }
    }

    /// Returns the tuples of the partitions that were not pruned, counting at least one for each.
    pub fn live_tuples(self) -> f64 {
        let rel = self.get();
        if rel.nparts <= 0 || rel.part_rels.is_null() {
            return self.tuples().max(1.0);
        }
        // SAFETY: the array has `nparts` slots, each a relation of this query level or null if it was pruned.
        unsafe {
            let partitions = std::slice::from_raw_parts(rel.part_rels, rel.nparts as usize).iter();
            let live = partitions.filter(|raw| !raw.is_null());
            live.map(|&raw| Self::from_raw(self.root, raw).live_tuples())
                .sum()
        }
    }
}

/// Returns a slot of `simple_rel_array`, or null past its end.
///
/// # Safety
/// `root` must be allocated.
unsafe fn simple_rel(root: *mut pg_sys::PlannerInfo, rti: u32) -> *mut pg_sys::RelOptInfo {
    // SAFETY: the caller's promise, and the array has as many slots as it says.
    unsafe {
        match rti < (*root).simple_rel_array_size as u32 {
            true => *(*root).simple_rel_array.add(rti as usize),
            false => std::ptr::null_mut(),
        }
    }
}
