//! The planner's relations and their clauses.
//!
//! SAFETY, for this whole file: these wrappers are made only from pointers that the planner hands
//! to a hook, and are used only while that plan's memory lasts. No path is read here, since
//! `add_path` may free one that a finished relation still lists.

use pgrx::pg_sys;
use pgrx::pg_sys::{Oid, RelOptKind};
use smallvec::SmallVec;

use crate::pg::base::list::items;
use crate::pg::nodes::expr::Expr;

/// A set of relations' numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RelSet(SmallVec<[u64; 1]>);

impl RelSet {
    pub(in crate::pg) fn from_raw(set: *const pg_sys::Bitmapset) -> Self {
        let words = unsafe {
            set.as_ref()
                .map_or(&[][..], |set| set.words.as_slice(set.nwords as usize))
        };
        let used = words
            .iter()
            .rposition(|&word| word != 0)
            .map_or(0, |last| last + 1);
        Self(words[..used].into())
    }

    pub fn has(&self, number: u32) -> bool {
        self.0
            .get(number as usize / 64)
            .is_some_and(|word| word >> (number % 64) & 1 == 1)
    }

    pub fn iter(&self) -> impl Iterator<Item = u32> {
        (0..64 * self.0.len() as u32).filter(|&number| self.has(number))
    }

    pub fn is_subset(&self, other: &Self) -> bool {
        self.0
            .iter()
            .enumerate()
            .all(|(at, word)| word & !other.0.get(at).unwrap_or(&0) == 0)
    }
}

/// A `RelOptInfo`: a table, a subquery or a join.
#[derive(Clone, Copy, PartialEq)]
pub struct Rel(pub(in crate::pg) *mut pg_sys::RelOptInfo);

/// A `RestrictInfo`.
#[derive(Clone, Copy, PartialEq)]
pub struct Clause(pub(in crate::pg) *mut pg_sys::RestrictInfo);

/// A set of expressions that the query makes equal.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EquivalenceClass(pub(in crate::pg) *mut pg_sys::EquivalenceClass);

impl Rel {
    pub(in crate::pg) fn get<'a>(self) -> &'a pg_sys::RelOptInfo {
        unsafe { &*self.0 }
    }

    /// Its place in the range table; zero for a join.
    pub fn number(self) -> u32 {
        self.get().relid
    }

    pub fn set(self) -> RelSet {
        RelSet::from_raw(self.get().relids)
    }

    /// A base relation or a join of them, and no child of either.
    pub fn is_top(self) -> bool {
        matches!(
            self.get().reloptkind,
            RelOptKind::RELOPT_BASEREL | RelOptKind::RELOPT_JOINREL
        )
    }

    /// Zero until its size has been estimated, and then only if it is proved to be empty.
    pub fn rows(self) -> f64 {
        self.get().rows
    }

    /// Proved to be empty. Unlike `IS_DUMMY_REL` this reads no path, so its size must have been estimated.
    pub fn is_dummy(self) -> bool {
        self.rows() == 0.0
    }

    pub fn pages(self) -> u32 {
        self.get().pages
    }

    /// A table's rows before any clause.
    pub fn tuples(self) -> f64 {
        self.get().tuples
    }

    /// Whose rights apply; invalid for the current user's.
    pub fn user(self) -> Oid {
        self.get().userid
    }

    /// Those that read this relation alone.
    pub fn clauses(self) -> impl ExactSizeIterator<Item = Clause> + Clone {
        unsafe { items(self.get().baserestrictinfo) }.map(Clause)
    }

    /// Other than those that equivalence classes give.
    pub fn has_join_clauses(self) -> bool {
        !self.get().joininfo.is_null()
    }

    /// Its partitions that were not pruned, or `None` if it has no partitions.
    fn partitions(self) -> Option<impl Iterator<Item = Self>> {
        let pg_sys::RelOptInfo {
            nparts, part_rels, ..
        } = *self.get();
        (nparts > 0 && !part_rels.is_null()).then_some(())?;
        let partitions = unsafe { std::slice::from_raw_parts(part_rels, nparts as usize) };
        Some(
            partitions
                .iter()
                .copied()
                .filter(|rel| !rel.is_null())
                .map(Self),
        )
    }

    pub fn is_pruned(self) -> bool {
        unsafe { pg_sys::bms_num_members(self.get().live_parts) < self.get().nparts }
    }

    /// Its rows in the partitions that were not pruned, and at least one for each.
    pub fn live_tuples(self) -> f64 {
        self.partitions()
            .map_or(self.tuples().max(1.0), |partitions| {
                partitions.map(Self::live_tuples).sum()
            })
    }
}

impl Clause {
    fn get<'a>(self) -> &'a pg_sys::RestrictInfo {
        unsafe { &*self.0 }
    }

    pub fn expression(self) -> Expr {
        Expr(self.get().clause.cast())
    }

    /// The relations that it reads.
    pub fn rels(self) -> RelSet {
        RelSet::from_raw(self.get().clause_relids)
    }

    /// PostgreSQL counts it as always true: it reads no row, or repeats what other clauses say.
    pub fn is_redundant(self) -> bool {
        self.get().pseudoconstant || self.get().norm_selec > 1.0
    }

    /// Whether PostgreSQL has estimated it (its `norm_selec` is set), and so has evaluated its stable functions.
    pub fn has_selectivity(self) -> bool {
        self.get().norm_selec >= 0.0
    }

    /// The class whose members it equates.
    pub fn class(self) -> Option<EquivalenceClass> {
        let pg_sys::RestrictInfo {
            left_ec, right_ec, ..
        } = *self.get();
        (!left_ec.is_null() && left_ec == right_ec).then_some(EquivalenceClass(left_ec))
    }

    pub fn is_or(self) -> bool {
        !self.get().orclause.is_null()
    }

    pub fn is_equality(self) -> bool {
        !self.get().mergeopfamilies.is_null()
    }

    /// At an outer join, whether it filters the result rather than deciding what matches.
    pub fn filters_result_of(self, join: &RelSet) -> bool {
        self.get().is_pushed_down || !RelSet::from_raw(self.get().required_relids).is_subset(join)
    }

    /// Sets its `norm_selec`, the selectivity that PostgreSQL remembers; `None` has it computed again.
    pub fn remember_selectivity(self, selectivity: Option<f64>) {
        unsafe { (*self.0).norm_selec = selectivity.unwrap_or(-1.0) }
    }
}

impl EquivalenceClass {
    /// Those of base relations, and not of their children.
    pub fn members(self) -> impl Iterator<Item = Expr> {
        let members = unsafe {
            items::<pg_sys::EquivalenceMember>((*self.0).ec_members).map(|member| &*member)
        };
        members
            .filter(|member| !member.em_is_child)
            .map(|member| Expr(member.em_expr.cast()))
    }
}
