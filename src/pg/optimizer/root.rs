//! One level of a query, as the planner sees it, and PostgreSQL's own estimates for its clauses.
//!
//! SAFETY, for this whole file: as in `rel.rs`.

use pgrx::pg_sys;
use pgrx::pg_sys::{JoinType, Oid, RelOptKind};

use super::rel::{Clause, EquivalenceClass, Rel};
use crate::pg::access::relation::OpenRelation;
use crate::pg::base::list::{items, list_of};
use crate::pg::base::memory::Memory;
use crate::pg::base::text;
use crate::pg::catalog;
use crate::pg::nodes::expr::Expr;

/// A `PlannerInfo`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Root(pub(in crate::pg) *mut pg_sys::PlannerInfo);

/// A table in a query's range table.
#[derive(Clone, Copy)]
pub struct TableEntry {
    pub relation: Oid,
    /// It stands for its children too, each of which has an entry of its own.
    pub is_parent: bool,
    pub is_sampled: bool,
    pub is_foreign: bool,
}

/// A `RangeTblEntry`, which can only be matched with its relation.
#[derive(Clone, Copy, PartialEq)]
pub struct EntryId(pub(in crate::pg) *const pg_sys::RangeTblEntry);

impl Root {
    pub(in crate::pg) fn get<'a>(self) -> &'a pg_sys::PlannerInfo {
        unsafe { &*self.0 }
    }

    pub(in crate::pg) fn range_table(self) -> *mut pg_sys::List {
        unsafe { (*self.get().parse).rtable }
    }

    /// The level that this one is a subquery of.
    pub fn parent(self) -> Option<Self> {
        let parent = self.get().parent_root;
        (!parent.is_null()).then_some(Self(parent))
    }

    /// The level that a relation scans, if it is a subquery.
    pub fn of_subquery(rel: Rel) -> Option<Self> {
        let subquery = rel.get().subroot;
        (!subquery.is_null()).then_some(Self(subquery))
    }

    pub fn rel(self, number: u32) -> Option<Rel> {
        (number < self.get().simple_rel_array_size as u32).then_some(())?;
        let rel = unsafe { *self.get().simple_rel_array.add(number as usize) };
        (!rel.is_null()).then_some(Rel(rel))
    }

    /// The base relations and their children. A child's number is above its parent's.
    pub fn rels(self) -> impl DoubleEndedIterator<Item = Rel> {
        let is_live = |rel: &Rel| {
            matches!(
                rel.get().reloptkind,
                RelOptKind::RELOPT_BASEREL | RelOptKind::RELOPT_OTHER_MEMBER_REL
            )
        };
        (1..self.get().simple_rel_array_size as u32)
            .filter_map(move |number| self.rel(number))
            .filter(is_live)
    }

    /// The relation that joins exactly these base relations, whose numbers must ascend.
    pub fn rel_of(self, numbers: &[u32]) -> Option<Rel> {
        if let [only] = numbers {
            return self.rel(*only);
        }
        let joins_them = |rel: &Rel| self.base_rels_of(*rel) == numbers;
        unsafe { items(self.get().join_rel_list) }
            .map(Rel)
            .find(joins_them)
    }

    /// From PostgreSQL 16 a join's set also numbers its outer joins, which this leaves out.
    pub fn base_rels_of(self, rel: Rel) -> Vec<u32> {
        rel.set()
            .iter()
            .filter(|&number| self.rel(number).is_some())
            .collect()
    }

    pub(in crate::pg) fn raw_entry<'a>(self, rel: Rel) -> &'a pg_sys::RangeTblEntry {
        unsafe { &**self.get().simple_rte_array.add(rel.number() as usize) }
    }

    pub fn entry_id(self, rel: Rel) -> EntryId {
        EntryId(self.raw_entry(rel))
    }

    /// `None` unless the relation is a table.
    pub fn table(self, rel: Rel) -> Option<TableEntry> {
        let entry = self.raw_entry(rel);
        (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(TableEntry {
            relation: entry.relid,
            is_parent: entry.inh,
            is_sampled: !entry.tablesample.is_null(),
            is_foreign: entry.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE,
        })
    }

    /// Opens one of the query's tables, which it has locked. This is the planner's only way to one.
    pub fn open(self, rel: Rel) -> Option<OpenRelation> {
        self.table(rel)
            .map(|table| unsafe { OpenRelation::already_locked(table.relation) })
    }

    /// Row security, or a security-barrier view that is being updated, filters it.
    pub fn has_security_quals(self, rel: Rel) -> bool {
        !self.raw_entry(rel).securityQuals.is_null()
    }

    /// The table's name, or the alias of anything else.
    pub fn name(self, rel: Rel) -> String {
        match self.table(rel) {
            Some(table) => catalog::relation_name(table.relation),
            None => unsafe {
                self.raw_entry(rel)
                    .eref
                    .as_ref()
                    .and_then(|names| text::owned(names.aliasname))
            }
            .unwrap_or_default(),
        }
    }

    /// The inheritance parent or UNION ALL that the relation is part of.
    pub fn parent_of(self, rel: Rel) -> Option<Rel> {
        let links = Some(self.get().append_rel_array).filter(|links| !links.is_null())?;
        let link = unsafe { (*links.add(rel.number() as usize)).as_ref() }?;
        // Finishing the plan shifts both numbers, so only their difference holds afterwards.
        self.rel(
            rel.number()
                .wrapping_add(link.parent_relid)
                .wrapping_sub(link.child_relid),
        )
    }

    /// The relation, then its parent, and so on.
    pub fn lineage(self, rel: Rel) -> impl Iterator<Item = Rel> + Clone {
        std::iter::successors(Some(rel), move |&child| self.parent_of(child))
    }

    /// Whether this level may be the inside of a security-barrier view.
    pub fn may_be_behind_barrier(self) -> bool {
        let has_barrier = |root: Self| unsafe {
            items::<pg_sys::RangeTblEntry>(root.range_table())
                .any(|entry| (*entry).security_barrier)
        };
        std::iter::successors(self.parent(), |root| root.parent()).any(has_barrier)
    }

    /// The expression with stable functions and known parameters replaced by their values. This runs
    /// those functions, so it is only for what PostgreSQL has evaluated too, or what is harmless.
    pub fn evaluate(self, expression: Expr) -> Expr {
        Expr(unsafe { pg_sys::estimate_expression_value(self.0, expression.0) })
    }

    /// PostgreSQL's estimate for clauses on one relation; with `rel`, for one row of the others.
    pub fn selectivity(self, clauses: impl IntoIterator<Item = Clause>, rel: Option<Rel>) -> f64 {
        let list = list_of(clauses.into_iter().map(|clause| clause.0));
        if list.is_null() {
            return 1.0;
        }
        let number = rel.map_or(0, |rel| rel.number() as i32);
        unsafe {
            pg_sys::clauselist_selectivity(
                self.0,
                list,
                number,
                JoinType::JOIN_INNER,
                std::ptr::null_mut(),
            )
        }
    }

    /// Has PostgreSQL estimate a plain table's rows again.
    pub fn estimate_size_again(self, rel: Rel) {
        unsafe { pg_sys::set_baserel_size_estimates(self.0, rel.0) }
    }

    /// The classes of expressions that inner joins make equal, other than to a constant.
    pub fn join_classes(self) -> impl Iterator<Item = EquivalenceClass> {
        let is_join = |&class: &*mut pg_sys::EquivalenceClass| unsafe {
            !((*class).ec_has_const || (*class).ec_has_volatile || (*class).ec_broken)
        };
        unsafe { items(self.get().eq_classes) }
            .filter(is_join)
            .map(EquivalenceClass)
    }

    /// The equalities that will join two base relations, made now rather than when first needed.
    pub fn equalities(self, outer: Rel, inner: Rel) -> impl Iterator<Item = Clause> {
        unsafe {
            let outer = outer.get().relids;
            let both = pg_sys::bms_union(outer, inner.get().relids);
            #[cfg(feature = "pg15")]
            let list = pg_sys::generate_join_implied_equalities(self.0, both, outer, inner.0);
            #[cfg(not(feature = "pg15"))]
            let list = pg_sys::generate_join_implied_equalities(
                self.0,
                both,
                outer,
                inner.0,
                std::ptr::null_mut(),
            );
            items(list).map(Clause)
        }
    }

    pub fn memory(self) -> Memory {
        Memory(self.get().planner_cxt)
    }

    /// Calls `release`, which must not fail, when the plan's memory is freed.
    pub fn on_release(self, release: fn(Self)) {
        self.memory().on_release(release, self);
    }
}
