//! The planner's clauses, and the equivalence classes that equalities form.

use pgrx::pg_sys;

use super::relids::Relids;
use crate::pg::base::list::items;
use crate::pg::base::node::wrapper;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::tree;

wrapper! {
    /// One of the ANDed clauses of WHERE or ON, with what the planner knows of it.
    RestrictInfo(pg_sys::RestrictInfo)
}

wrapper! {
    /// A set of expressions that the query makes equal.
    EquivalenceClass(pg_sys::EquivalenceClass)
}

impl<'a> RestrictInfo<'a> {
    /// Wraps a condition that only our own estimates will read. It lacks all that the planner derives for a clause.
    pub fn for_estimation(condition: Expr<'a>) -> Self {
        // SAFETY: the new node is in the condition's memory context, and all its other fields may be zero.
        condition.memory().enter(|| unsafe {
            let info =
                pg_sys::palloc0(size_of::<pg_sys::RestrictInfo>()).cast::<pg_sys::RestrictInfo>();
            ((*info).type_, (*info).clause) =
                (pg_sys::NodeTag::T_RestrictInfo, condition.raw().cast());
            ((*info).norm_selec, (*info).outer_selec) = (-1.0, -1.0);
            Self::from_raw(info)
        })
    }

    pub fn expression(self) -> Expr<'a> {
        // SAFETY: every `RestrictInfo` has a clause, which lives at least as long.
        unsafe { Expr::from_raw(self.get().clause.cast()) }
    }

    /// Returns the relations that the clause reads.
    pub fn relids(self) -> Relids {
        // SAFETY: `clause_relids` is a `Bitmapset`, or null for an empty one.
        unsafe { Relids::from_raw(self.get().clause_relids) }
    }

    /// Whether PostgreSQL gives the clause a selectivity of 1, because it reads no row or repeats other clauses.
    pub fn is_redundant(self) -> bool {
        self.get().pseudoconstant || self.get().norm_selec > 1.0
    }

    /// Whether PostgreSQL has estimated the clause, and so has already run its stable functions.
    pub fn has_selectivity(self) -> bool {
        self.get().norm_selec >= 0.0
    }

    /// Returns the selectivity that PostgreSQL has cached for an inner join, or else for a semi or anti join.
    pub fn cached_selectivity(self, is_for_semi_join: bool) -> Option<f64> {
        let cached = if is_for_semi_join {
            self.get().outer_selec
        } else {
            self.get().norm_selec
        };
        Some(cached).filter(|cached| (0.0..=1.0).contains(cached))
    }

    /// Returns the product of the cached selectivities of those clauses that a hash or merge join finds its pairs by.
    pub fn equalities_selectivity(clauses: impl Iterator<Item = Self>) -> f64 {
        let equalities = clauses.filter(|clause| clause.is_equality());
        equalities
            .filter_map(|clause| clause.cached_selectivity(false))
            .product()
    }

    /// Sets the selectivity that PostgreSQL caches for every type of join.
    pub fn set_selectivity(self, selectivity: f64) {
        // SAFETY: the node is allocated, and the fields are only caches.
        unsafe {
            ((*self.raw()).norm_selec, (*self.raw()).outer_selec) = (selectivity, selectivity)
        }
    }

    /// Sets the selectivity that PostgreSQL caches for the clause. `None` has it computed again.
    pub fn set_norm_selec(self, selectivity: Option<f64>) {
        // SAFETY: the node is allocated, and the field is only a cache.
        unsafe { (*self.raw()).norm_selec = selectivity.unwrap_or(-1.0) }
    }

    /// Returns the equivalence class of which the clause equates two members.
    pub fn equivalence_class(self) -> Option<EquivalenceClass<'a>> {
        let (left, right) = (self.get().left_ec, self.get().right_ec);
        // SAFETY: the planner makes equivalence classes in its own memory, and never frees one.
        (!left.is_null() && left == right).then(|| unsafe { EquivalenceClass::from_raw(left) })
    }

    /// Whether the clause calls a function that is not built in, perhaps through an operator or a cast.
    pub fn calls_user_function(self) -> bool {
        tree::calls_user_function(self.expression())
    }

    pub fn is_or(self) -> bool {
        !self.get().orclause.is_null()
    }

    /// Whether the clause is an equality that a merge join could use.
    pub fn is_equality(self) -> bool {
        !self.get().mergeopfamilies.is_null()
    }

    /// Whether the clause filters an outer join's result, rather than deciding which rows match. This is
    /// `RINFO_IS_PUSHED_DOWN`.
    pub fn is_pushed_down(self, join: &Relids) -> bool {
        // SAFETY: `required_relids` is a `Bitmapset`, or null for an empty one.
        self.get().is_pushed_down
            || !unsafe { Relids::from_raw(self.get().required_relids) }.is_subset(join)
    }
}

impl<'a> EquivalenceClass<'a> {
    /// Returns the members that belong to base relations, without their translations for children.
    pub fn members(self) -> impl Iterator<Item = Expr<'a>> {
        // SAFETY: the members and their expressions live as long as their class.
        unsafe {
            items::<pg_sys::EquivalenceMember>(self.get().ec_members)
                .filter(|&member| !(*member).em_is_child)
                .map(|member| Expr::from_raw((*member).em_expr.cast()))
        }
    }
}
