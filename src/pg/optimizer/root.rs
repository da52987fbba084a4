//! One query level as the planner sees it, and PostgreSQL's own estimates for its clauses.

use std::ffi::CStr;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, JoinType, NodeTag, Oid, RelOptKind};

use super::rel::Rel;
use super::relids::Relids;
use super::restrict_info::{EquivalenceClass, RestrictInfo};
use crate::pg::access::relation::OpenRelation;
use crate::pg::base::list::{items, list_of};
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::node::wrapper;
use crate::pg::base::text;
use crate::pg::catalog;
use crate::pg::nodes::expr::{Expr, Var};

/// A `PlannerInfo`. `'p` is the life of the planner's memory, which all the query levels of a statement share.
///
/// `'p` is invariant: it cannot be shortened to match another node's. [`super::root_state`] relies on that.
#[derive(Clone, Copy, PartialEq)]
pub struct Root<'p>(*mut pg_sys::PlannerInfo, PhantomData<*mut &'p ()>);

/// The address of a [`Root`]. It can only be compared, so it may outlive the planning.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct RootId(usize);

wrapper! {
    /// A range table entry, by which `get_relation_stats_hook` names a relation.
    RangeTblEntry(pg_sys::RangeTblEntry)
}

/// Identifies a range table entry both during planning and in the finished plan, which has a copy of the entry.
/// It is the address of the entry's `eref`, which the copy shares.
#[derive(Clone, Copy, PartialEq)]
pub struct RteId(pub(in crate::pg) *mut pg_sys::Alias);

/// The range table entry of a table.
#[derive(Clone, Copy)]
pub struct TableEntry {
    pub relation: Oid,
    /// Whether the entry stands for the table's children too, each of which has an entry of its own.
    pub is_parent: bool,
    pub is_sampled: bool,
    pub is_foreign: bool,
}

/// How much of a query level's result is expected to be read: the planner's `tuple_fraction`.
#[derive(Clone, Copy)]
pub enum TupleFraction {
    Rows(f64),
    Fraction(f64),
}

impl TupleFraction {
    /// Returns the fraction that is read of a relation with this many rows. It can be above 1.
    pub fn fraction_of(self, rows: f64) -> f64 {
        match self {
            Self::Rows(wanted) => wanted / rows,
            Self::Fraction(fraction) => fraction,
        }
    }
}

impl<'p> Root<'p> {
    /// # Safety
    /// `raw` must be a query level of the one planning that `'p` stands for, whose memory lasts for `'p`.
    pub(in crate::pg) unsafe fn from_raw(raw: *mut pg_sys::PlannerInfo) -> Self {
        Self(raw, PhantomData)
    }

    pub(in crate::pg) fn raw(self) -> *mut pg_sys::PlannerInfo {
        self.0
    }

    pub(in crate::pg) fn get(self) -> &'p pg_sys::PlannerInfo {
        // SAFETY: the promise made to `from_raw`.
        unsafe { &*self.0 }
    }

    pub(in crate::pg) fn query(self) -> &'p pg_sys::Query {
        // SAFETY: every `PlannerInfo` has its query.
        unsafe { &*self.get().parse }
    }

    pub fn id(self) -> RootId {
        RootId(self.0.addr())
    }

    pub fn memory(self) -> MemoryContext<'p> {
        // SAFETY: this is the context that `'p` stands for.
        unsafe { MemoryContext::from_raw(self.get().planner_cxt) }
    }

    /// Returns the query level that this one is a subquery of.
    pub fn parent(self) -> Option<Self> {
        let parent = self.get().parent_root;
        (!parent.is_null()).then_some(Self(parent, PhantomData))
    }

    /// Returns this query level, then its parent, and so on.
    pub(super) fn enclosing(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self), |root| root.parent())
    }

    /// Whether the level's relations have been built. They never are for a subquery that is proved to be empty.
    pub(super) fn has_rels(self) -> bool {
        !self.get().simple_rel_array.is_null()
    }

    /// Returns the query level that one of this level's relations scans, if it is a subquery.
    pub fn subroot(self, rel: Rel) -> Option<Self> {
        assert!(rel.is_base_rel_of(self.0));
        let subroot = rel.get().subroot;
        (!subroot.is_null()).then_some(Self(subroot, PhantomData))
    }

    /// Returns the base relation or child that has this range table index.
    pub fn rel(self, rti: u32) -> Option<Rel<'p>> {
        // SAFETY: the relation is in the planner's memory.
        unsafe { Rel::find(self.0, rti) }
    }

    /// Lets a base relation that a hook was lent be kept for the rest of the planning.
    pub fn with_planner_lifetime(self, rel: Rel) -> Rel<'p> {
        assert!(rel.is_base_rel_of(self.0));
        // SAFETY: a base relation is in the planner's memory, unless join removal has freed it.
        unsafe { rel.checked_for_removal() }
    }

    /// Returns the base relations and their children. A child comes after its parent.
    pub fn rels(self) -> impl DoubleEndedIterator<Item = Rel<'p>> {
        let is_live = |rel: &Rel| {
            matches!(
                rel.get().reloptkind,
                RelOptKind::RELOPT_BASEREL | RelOptKind::RELOPT_OTHER_MEMBER_REL
            )
        };
        (1..self.get().simple_rel_array_size as u32)
            .filter_map(move |rti| self.rel(rti))
            .filter(is_live)
    }

    /// Returns the range table indexes of a join's base relations. From PostgreSQL 16, `relids` also has those of
    /// its outer joins.
    pub fn base_rels_of(self, rel: Rel) -> Vec<u32> {
        rel.relids()
            .iter()
            .filter(|&rti| self.rel(rti).is_some())
            .collect()
    }

    /// Returns a base relation's range table entry.
    pub fn rte(self, rel: Rel) -> RangeTblEntry<'p> {
        assert!(rel.is_base_rel_of(self.0));
        // SAFETY: the array has an entry for each base relation of this level.
        unsafe { RangeTblEntry::from_raw(*self.get().simple_rte_array.add(rel.rti() as usize)) }
    }

    pub fn rte_id(self, rel: Rel) -> RteId {
        RteId(self.rte(rel).get().eref)
    }

    /// Returns the table that a base relation scans, or `None` for a subquery, a function and the like.
    pub fn table(self, rel: Rel) -> Option<TableEntry> {
        let rte = self.rte(rel).get();
        (rte.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(TableEntry {
            relation: rte.relid,
            is_parent: rte.inh,
            is_sampled: !rte.tablesample.is_null(),
            is_foreign: rte.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE,
        })
    }

    /// Whether the relation is a local table that is scanned without children and without TABLESAMPLE.
    pub fn is_plain_table(self, rel: Rel) -> bool {
        let table = self.table(rel);
        table.is_some_and(|table| !(table.is_parent || table.is_foreign || table.is_sampled))
    }

    pub fn is_parent_table(self, rel: Rel) -> bool {
        self.table(rel).is_some_and(|table| table.is_parent)
    }

    /// Returns the ANDed conditions of WHERE, if `rel` is all that is in FROM. Unlike [`Rel::clauses`], this works as
    /// early as `get_relation_info_hook`.
    pub fn quals_of_sole_rel(
        self,
        rel: Rel,
    ) -> Option<impl Iterator<Item = Expr<'p>> + Clone + use<'p>> {
        // SAFETY: each node is read as the struct that its tag names. CREATE INDEX and CLUSTER have no join tree.
        unsafe {
            let from = self.query().jointree.as_ref()?;
            let mut tables = items::<pg_sys::RangeTblRef>(from.fromlist);
            let table = tables.next().filter(|_| tables.len() == 0)?;
            let is_sole =
                (*table).type_ == NodeTag::T_RangeTblRef && (*table).rtindex as u32 == rel.rti();
            let is_list = from.quals.as_ref()?.type_ == NodeTag::T_List;
            (is_sole && is_list).then(|| Expr::list(from.quals.cast()))
        }
    }

    /// Opens one of the query's tables. A planner hook may open no other, since that would take a new lock.
    pub fn open(self, rel: Rel) -> Option<OpenRelation> {
        let table = self.table(rel)?;
        // SAFETY: the parser or the planner has locked every table in the range table.
        Some(unsafe { OpenRelation::already_locked(table.relation) })
    }

    /// Whether row security, or a security-barrier view that is being updated, filters the relation.
    pub fn has_security_quals(self, rel: Rel) -> bool {
        !self.rte(rel).get().securityQuals.is_null()
    }

    /// Whether the relation is the target of an UPDATE, a DELETE or a MERGE.
    pub fn is_result_relation(self, rel: Rel) -> bool {
        self.query().resultRelation as u32 == rel.rti()
    }

    /// Returns a table's name, or the alias of any other base relation.
    pub fn name(self, rel: Rel) -> String {
        if let Some(table) = self.table(rel) {
            return catalog::relation_name(table.relation);
        }
        // SAFETY: `eref` is null or an `Alias`, whose name is a C string.
        let alias = unsafe {
            self.rte(rel)
                .get()
                .eref
                .as_ref()
                .and_then(|eref| text::from_server_pointer(eref.aliasname))
        };
        alias.unwrap_or_default()
    }

    /// Returns the inheritance parent or UNION ALL that a relation is a child of.
    pub fn parent_of(self, rel: Rel) -> Option<Rel<'p>> {
        assert!(rel.is_base_rel_of(self.0));
        let links = Some(self.get().append_rel_array).filter(|links| !links.is_null())?;
        // SAFETY: the array has a slot for each base relation, which is null unless that is a child.
        let link = unsafe { (*links.add(rel.rti() as usize)).as_ref() }?;
        // `set_plan_references` adds an offset to both indexes, so only their difference holds after planning.
        self.rel(
            rel.rti()
                .wrapping_add(link.parent_relid)
                .wrapping_sub(link.child_relid),
        )
    }

    /// Returns the base relation's column that a column of a partition or child stands for, or else the column itself.
    pub fn base_column(self, column: Var) -> Option<Var> {
        let Some(parent) = self.parent_of(self.rel(column.rti)?) else {
            return Some(column);
        };
        // SAFETY: a child has its link, which has a parent's `attnum` or zero for each of the child's columns.
        let attnum = unsafe {
            let link = &**self.get().append_rel_array.add(column.rti as usize);
            let is_known = (1..=link.num_child_cols).contains(&column.attnum.into());
            is_known.then(|| *link.parent_colnos.add(column.attnum as usize - 1))?
        };
        let rti = parent.rti();
        self.base_column(Var { rti, attnum })
    }

    /// Returns the relation itself, then its parent, and so on.
    pub fn ancestors<'r>(self, rel: Rel<'r>) -> impl Iterator<Item = Rel<'r>> + Clone + use<'p, 'r>
    where
        'p: 'r,
    {
        std::iter::successors(Some(rel), move |&child| self.parent_of(child))
    }

    /// Returns the top of a table's inheritance tree within the query, which may be the table itself.
    pub fn topmost_table(self, rel: Rel) -> Option<Rel<'p>> {
        let ancestors = self.ancestors(self.with_planner_lifetime(rel));
        ancestors
            .take_while(|&rel| self.table(rel).is_some())
            .last()
    }

    /// Whether this query level may be the inside of a security-barrier view.
    pub fn may_be_behind_barrier(self) -> bool {
        let has_barrier = |root: Self| {
            // SAFETY: `rtable` is the query's list of range table entries.
            unsafe { RangeTblEntry::list(root.query().rtable) }
                .any(|rte| rte.get().security_barrier)
        };
        self.enclosing().skip(1).any(has_barrier)
    }

    /// Returns PostgreSQL's selectivity for a list of clauses. With `rel`, the columns of other relations count as
    /// constants, as in a parameterised scan of `rel`.
    pub fn selectivity<'c>(
        self,
        clauses: impl IntoIterator<Item = RestrictInfo<'c>>,
        rel: Option<Rel>,
    ) -> f64 {
        let list = list_of(clauses.into_iter().map(RestrictInfo::raw));
        if list.is_null() {
            return 1.0;
        }
        let rti = rel.map_or(0, |rel| rel.rti() as i32);
        // SAFETY: clauses that are not estimated as join clauses need no `SpecialJoinInfo`.
        unsafe {
            pg_sys::clauselist_selectivity(
                self.0,
                list,
                rti,
                JoinType::JOIN_INNER,
                std::ptr::null_mut(),
            )
        }
    }

    /// Has PostgreSQL estimate a plain table's rows again.
    pub fn set_baserel_size_estimates(self, rel: Rel) {
        assert!(rel.is_base_rel_of(self.0));
        // SAFETY: the function takes any base relation of this level.
        unsafe { pg_sys::set_baserel_size_estimates(self.0, rel.raw()) }
    }

    /// Returns the equivalence classes that can give join clauses: those with no constant and nothing volatile.
    pub fn join_classes(self) -> impl Iterator<Item = EquivalenceClass<'p>> {
        // SAFETY: the planner makes equivalence classes in its own memory, and never frees one.
        unsafe { EquivalenceClass::list(self.get().eq_classes) }.filter(|class| {
            let class = class.get();
            !(class.ec_has_const || class.ec_has_volatile || class.ec_broken)
        })
    }

    /// Returns the equalities that will join two base relations. The planner would make them later, and reuses these.
    pub fn implied_equalities(
        self,
        outer: Rel,
        inner: Rel,
    ) -> impl Iterator<Item = RestrictInfo<'p>> + use<'p> {
        assert!(outer.is_base_rel_of(self.0) && inner.is_base_rel_of(self.0));
        // SAFETY: an inner join needs no `SpecialJoinInfo`, and the list and its clauses are in the planner's memory.
        self.memory().enter(|| unsafe {
            let outer = outer.get().relids;
            let both = pg_sys::bms_union(outer, inner.get().relids);
            RestrictInfo::list(pg_sys::generate_join_implied_equalities(
                self.0,
                both,
                outer,
                inner.raw(),
                #[cfg(not(feature = "pg15"))]
                std::ptr::null_mut(),
            ))
        })
    }

    /// Whether the statement is planned without values for any parameters, as for a generic plan.
    pub fn lacks_bound_params(self) -> bool {
        // SAFETY: every `PlannerInfo` has the statement's `PlannerGlobal`.
        unsafe { (*self.get().glob).boundParams.is_null() }
    }

    /// Returns how much of this level's scans and joins is expected to be read, or `None` for all of it.
    pub fn tuple_fraction(self) -> Option<TupleFraction> {
        let query = self.query();
        match self.get().tuple_fraction {
            ..=0.0 => None,
            _ if query.hasAggs && query.groupClause.is_null() => None,
            rows @ 1.0.. => Some(TupleFraction::Rows(rows)),
            fraction => Some(TupleFraction::Fraction(fraction)),
        }
    }

    /// Returns the hard limit on the rows that are read from this level's scans and joins, if there is one.
    pub fn limit_tuples(self) -> Option<f64> {
        Some(self.get().limit_tuples).filter(|&rows| rows > 0.0)
    }

    /// Whether this level would like its scans and joins to deliver rows in some order.
    pub fn has_query_pathkeys(self) -> bool {
        !self.get().query_pathkeys.is_null()
    }

    pub fn has_joins(self) -> bool {
        // SAFETY: `all_baserels` is a `Bitmapset`, or null for an empty one.
        unsafe { pg_sys::bms_num_members(self.get().all_baserels) > 1 }
    }

    /// Whether the relation is the join of all this level's base relations, or the only one.
    pub fn covers_all_baserels(self, rel: Rel) -> bool {
        // SAFETY: both are `Bitmapset`s.
        rel.is_base_or_join()
            && unsafe { pg_sys::bms_is_subset(self.get().all_baserels, rel.get().relids) }
    }

    fn special_joins(self) -> impl Iterator<Item = &'p pg_sys::SpecialJoinInfo> {
        // SAFETY: `join_info_list` is a list of `SpecialJoinInfo`s in the planner's memory.
        unsafe { items::<pg_sys::SpecialJoinInfo>(self.get().join_info_list).map(|join| &*join) }
    }

    /// Whether some of these relations are on the inner side of an outer, semi or anti join, and others are outside it.
    pub fn spans_special_join(self, rels: &Relids) -> bool {
        // SAFETY: a join's sides are `Bitmapset`s.
        let mut inners = self
            .special_joins()
            .map(|join| unsafe { Relids::from_raw(join.syn_righthand) });
        inners.any(|inner| inner.overlaps(rels) && !rels.is_subset(&inner))
    }

    /// Whether an outer or anti join can replace a base relation's columns with NULLs.
    pub fn is_nullable(self, rel: Rel) -> bool {
        // SAFETY: a join's sides are `Bitmapset`s.
        let is_in = |side| unsafe { Relids::from_raw(side) }.has(rel.rti());
        self.special_joins().any(|join| match join.jointype {
            JoinType::JOIN_SEMI => false,
            JoinType::JOIN_FULL => is_in(join.syn_lefthand) || is_in(join.syn_righthand),
            _ => is_in(join.syn_righthand),
        })
    }

    /// Returns the names of the level's output columns, which do not depend on its constants.
    pub fn output_names(self) -> Vec<Option<&'p CStr>> {
        // SAFETY: the target list has target entries, each with a name or null.
        unsafe {
            let names =
                items::<pg_sys::TargetEntry>(self.query().targetList).map(|entry| (*entry).resname);
            names
                .map(|name| (!name.is_null()).then(|| CStr::from_ptr(name)))
                .collect()
        }
    }

    /// Whether the level has a set operation, a window or a set-returning function in its target list, whose rows those
    /// of its joins and groups do not show.
    pub fn has_set_op_window_or_srf(self) -> bool {
        let query = self.query();
        query.hasTargetSRFs || query.hasWindowFuncs || !query.setOperations.is_null()
    }

    /// Whether this level's `min` and `max` have been planned as subqueries, each an index scan with `LIMIT 1`.
    pub fn has_min_max_plan(self) -> bool {
        let grouped = pg_sys::UpperRelationKind::UPPERREL_GROUP_AGG as usize;
        self.query().hasAggs && !self.get().upper_rels[grouped].is_null()
    }
}
