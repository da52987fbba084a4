//! The planner's view of a query: its relations, their clauses and PostgreSQL's own estimates.
//!
//! SAFETY, for this whole file: these wrappers are made only from pointers that the planner hands
//! to a hook, and are used only while that plan's memory lasts.

use pgrx::pg_sys::{self, JoinType, RelOptKind};
use smallvec::SmallVec;

use super::catalog::Size;
use super::expr::Expr;
use super::{Oid, items, list_of, text};

/// A set of relations' numbers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct RelSet(SmallVec<[u64; 1]>);

impl RelSet {
    pub(super) fn from_raw(set: *const pg_sys::Bitmapset) -> Self {
        let words: &[u64] = unsafe {
            set.as_ref()
                .map_or(&[], |set| set.words.as_slice(set.nwords as usize))
        };
        Self(
            words[..words
                .iter()
                .rposition(|&word| word != 0)
                .map_or(0, |last| last + 1)]
                .into(),
        )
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

/// One level of a query.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Root(pub(super) *mut pg_sys::PlannerInfo);

#[derive(Clone, Copy, PartialEq)]
pub struct Rel(pub(super) *mut pg_sys::RelOptInfo);

#[derive(Clone, Copy, PartialEq)]
pub struct Clause(pub(super) *mut pg_sys::RestrictInfo);

/// An equivalence class.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Class(*mut pg_sys::EquivalenceClass);

/// A table in a query's range table.
#[derive(Clone, Copy)]
pub struct Entry {
    pub relation: Oid,
    /// It stands for its children too, each of which has an entry of its own.
    pub is_parent: bool,
    pub is_sampled: bool,
    pub is_foreign: bool,
}

impl Root {
    fn get<'a>(self) -> &'a pg_sys::PlannerInfo {
        unsafe { &*self.0 }
    }

    pub fn parent(self) -> Option<Self> {
        Some(Self(self.get().parent_root)).filter(|parent| !parent.0.is_null())
    }

    pub fn rel(self, number: u32) -> Option<Rel> {
        let rel = (number < self.get().simple_rel_array_size as u32)
            .then(|| unsafe { *self.get().simple_rel_array.add(number as usize) });
        rel.filter(|rel| !rel.is_null()).map(Rel)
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

    /// The relation that joins exactly these base relations.
    pub fn rel_of(self, numbers: &[u32]) -> Option<Rel> {
        if let [only] = numbers {
            return self.rel(*only);
        }
        let is_base = |number: &u32| self.rel(*number).is_some();
        unsafe { items(self.get().join_rel_list) }
            .map(Rel)
            .find(|rel| rel.set().iter().filter(is_base).eq(numbers.iter().copied()))
    }

    pub(super) fn raw_entry<'a>(self, rel: Rel) -> &'a pg_sys::RangeTblEntry {
        unsafe { &**self.get().simple_rte_array.add(rel.number() as usize) }
    }

    pub fn entry(self, rel: Rel) -> Option<Entry> {
        let entry: &pg_sys::RangeTblEntry = self.raw_entry(rel);
        (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(Entry {
            relation: entry.relid,
            is_parent: entry.inh,
            is_sampled: !entry.tablesample.is_null(),
            is_foreign: entry.relkind as u8 == pg_sys::RELKIND_FOREIGN_TABLE,
        })
    }

    /// Row security, or a security-barrier view that is being updated, filters it.
    pub fn has_security_quals(self, rel: Rel) -> bool {
        !self.raw_entry(rel).securityQuals.is_null()
    }

    /// The table's name, or the alias of anything else.
    pub fn name(self, rel: Rel) -> String {
        let alias = || unsafe {
            self.raw_entry(rel)
                .eref
                .as_ref()
                .and_then(|names| text::owned(names.aliasname))
        };
        self.entry(rel)
            .map(|entry| super::catalog::relation_name(entry.relation))
            .or_else(alias)
            .unwrap_or_default()
    }

    /// The inheritance parent or UNION ALL that the relation is part of.
    pub fn parent_of(self, rel: Rel) -> Option<Rel> {
        let links = Some(self.get().append_rel_array).filter(|links| !links.is_null())?;
        let link: &pg_sys::AppendRelInfo = unsafe { (*links.add(rel.number() as usize)).as_ref() }?;
        // Finishing the plan shifts both numbers, so only their difference holds afterwards.
        self.rel(
            rel.number()
                .wrapping_add(link.parent_relid)
                .wrapping_sub(link.child_relid),
        )
    }

    /// Whether this level may be the inside of a security-barrier view.
    pub fn may_be_behind_barrier(self) -> bool {
        let has_barrier = |root: Self| unsafe {
            items::<pg_sys::RangeTblEntry>((*root.get().parse).rtable)
                .any(|entry| (*entry).security_barrier)
        };
        std::iter::successors(self.parent(), |root| root.parent()).any(has_barrier)
    }

    /// The expression with stable functions and known parameters replaced by their values.
    pub fn evaluate(self, expression: Expr) -> Expr {
        Expr(unsafe { pg_sys::estimate_expression_value(self.0, expression.0) })
    }

    /// PostgreSQL's estimate for clauses on one relation; with `rel`, for one row of the others.
    pub fn selectivity(self, clauses: impl IntoIterator<Item = Clause>, rel: Option<Rel>) -> f64 {
        let list: *mut pg_sys::List = list_of(clauses.into_iter().map(|clause| clause.0));
        if list.is_null() {
            return 1.0;
        }
        let number: i32 = rel.map_or(0, |rel| rel.number() as i32);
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

    /// The classes of expressions that inner joins make equal, other than to a constant.
    pub fn classes(self) -> impl Iterator<Item = (Class, impl Iterator<Item = Expr>)> {
        let classes = unsafe {
            items::<pg_sys::EquivalenceClass>(self.get().eq_classes).map(|class| &mut *class)
        };
        classes
            .filter(|class| !(class.ec_has_const || class.ec_has_volatile || class.ec_broken))
            .map(|class| {
                let members = unsafe {
                    items::<pg_sys::EquivalenceMember>(class.ec_members).map(|member| &*member)
                };
                (
                    Class(class),
                    members
                        .filter(|member| !member.em_is_child)
                        .map(|member| Expr(member.em_expr.cast())),
                )
            })
    }

    /// The equalities that will join two base relations, made now rather than when first needed.
    pub fn equalities(self, outer: Rel, inner: Rel) -> impl Iterator<Item = Clause> {
        unsafe {
            let both: pg_sys::Relids = pg_sys::bms_union(outer.get().relids, inner.get().relids);
            #[cfg(feature = "pg15")]
            let list =
                pg_sys::generate_join_implied_equalities(self.0, both, outer.get().relids, inner.0);
            #[cfg(not(feature = "pg15"))]
            let list = pg_sys::generate_join_implied_equalities(
                self.0,
                both,
                outer.get().relids,
                inner.0,
                std::ptr::null_mut(),
            );
            items(list).map(Clause)
        }
    }

    /// Calls `release` when the plan's memory is freed.
    pub fn on_release(self, release: fn(Self)) {
        #[repr(C)]
        struct Registration {
            callback: pg_sys::MemoryContextCallback,
            root: Root,
            release: fn(Root),
        }
        unsafe extern "C-unwind" fn call(registration: *mut std::ffi::c_void) {
            let own: &Registration = unsafe { &*registration.cast() };
            (own.release)(own.root);
        }
        unsafe {
            let context: pg_sys::MemoryContext = self.get().planner_cxt;
            let own: *mut Registration =
                pg_sys::MemoryContextAlloc(context, size_of::<Registration>()).cast();
            let callback = pg_sys::MemoryContextCallback {
                func: Some(call),
                arg: own.cast(),
                next: std::ptr::null_mut(),
            };
            own.write(Registration {
                callback,
                root: self,
                release,
            });
            pg_sys::MemoryContextRegisterResetCallback(context, own.cast());
        }
    }
}

impl Rel {
    pub(super) fn get<'a>(self) -> &'a pg_sys::RelOptInfo {
        unsafe { &*self.0 }
    }

    /// Zero for a join.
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

    /// Proved to be empty.
    pub fn is_dummy(self) -> bool {
        !self.get().pathlist.is_null() && unsafe { pg_sys::is_dummy_rel(self.0) }
    }

    pub fn rows(self) -> f64 {
        self.get().rows
    }

    pub fn size(self) -> Size {
        Size {
            pages: self.get().pages,
            tuples: self.get().tuples,
        }
    }

    /// Whose rights apply; invalid for the current user's.
    pub fn user(self) -> Oid {
        self.get().userid
    }

    pub fn subquery(self) -> Option<Root> {
        Some(Root(self.get().subroot)).filter(|root| !root.0.is_null())
    }

    pub fn clauses(self) -> impl ExactSizeIterator<Item = Clause> + Clone {
        unsafe { items(self.get().baserestrictinfo) }.map(Clause)
    }

    /// Other than those that equivalence classes give.
    pub fn has_join_clauses(self) -> bool {
        !self.get().joininfo.is_null()
    }
}

impl Clause {
    fn get<'a>(self) -> &'a pg_sys::RestrictInfo {
        unsafe { &*self.0 }
    }

    pub fn expression(self) -> Expr {
        Expr(self.get().clause.cast())
    }

    /// As SQL, with the names of its tables if it has several.
    pub fn sql(self, root: Root) -> String {
        self.expression().sql_in(
            root.get(),
            RelSet::from_raw(self.get().clause_relids).iter().count() > 1,
        )
    }

    /// PostgreSQL counts it as always true: it reads no row, or repeats what other clauses say.
    pub fn is_redundant(self) -> bool {
        self.get().pseudoconstant || self.get().norm_selec > 1.0
    }

    /// The class whose members it equates.
    pub fn class(self) -> Option<Class> {
        let own: &pg_sys::RestrictInfo = self.get();
        (!own.left_ec.is_null() && own.left_ec == own.right_ec).then_some(Class(own.left_ec))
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

    /// Sets the selectivity that PostgreSQL remembers for it; `None` has it computed again.
    pub fn remember_selectivity(self, selectivity: Option<f64>) {
        unsafe { (*self.0).norm_selec = selectivity.unwrap_or(-1.0) }
    }
}
