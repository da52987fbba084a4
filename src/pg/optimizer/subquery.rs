//! Where the columns of a subquery, a CTE or a set operation come from.
//!
//! SAFETY, for this whole file: as in `rel.rs`. A subquery is planned before the level that reads it,
//! and its planner's state lasts as long.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, RTEKind};

use super::rel::{Clause, Rel};
use super::root::{EntryId, Root};
use crate::pg::base::list::{integers, items};
use crate::pg::catalog;
use crate::pg::nodes::expr::{Expr, Var};

/// One arm of a set operation, or all of any other subquery: what it gives for one column.
#[derive(Clone, Copy)]
pub struct Arm {
    pub root: Root,
    /// In the terms of `root`.
    pub output: Expr,
    pub rows: f64,
    /// It is a table that the planner has moved into the level of its UNION ALL.
    pub is_flattened: bool,
}

impl Root {
    /// Whether the relation is a subquery or a CTE that we may look into.
    pub fn is_subquery(self, rel: Rel) -> bool {
        let entry = self.raw_entry(rel);
        match entry.rtekind {
            RTEKind::RTE_SUBQUERY => !entry.security_barrier,
            RTEKind::RTE_CTE => !entry.self_reference,
            _ => false,
        }
    }

    /// Whether the relation is a function in FROM.
    pub fn is_function(self, rel: Rel) -> bool {
        matches!(
            self.raw_entry(rel).rtekind,
            RTEKind::RTE_FUNCTION | RTEKind::RTE_TABLEFUNC
        )
    }

    /// Whether the relation reads a recursive CTE from outside.
    pub fn is_recursion(self, rel: Rel) -> bool {
        let is_cte = self.raw_entry(rel).rtekind == RTEKind::RTE_CTE && self.is_subquery(rel);
        is_cte
            && self
                .level_beneath(rel)
                .is_some_and(|level| level.get().hasRecursion)
    }

    /// If the relation is the work table of a recursive CTE: the level of that.
    pub fn recursion_of(self, rel: Rel) -> Option<Self> {
        let entry = self.raw_entry(rel);
        (entry.rtekind == RTEKind::RTE_CTE && entry.self_reference).then_some(())?;
        std::iter::successors(Some(self), |level| level.parent())
            .find(|level| level.get().hasRecursion)
    }

    pub fn subquery_with_entry(self, entry: EntryId) -> Option<Rel> {
        let may_be = matches!(
            unsafe { (*entry.0).rtekind },
            RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE
        );
        may_be
            .then(|| {
                self.rels()
                    .find(|&rel| self.entry_id(rel) == entry && self.is_subquery(rel))
            })
            .flatten()
    }

    /// Whether the relation is a UNION ALL whose arms are its children.
    pub fn is_union_all(self, rel: Rel) -> bool {
        let entry = self.raw_entry(rel);
        entry.rtekind == RTEKind::RTE_SUBQUERY && entry.inh
    }

    /// Whether PostgreSQL finds statistics through the relation by itself, for a plain column of a
    /// subquery that merges no rows.
    pub fn is_seen_through(self, rel: Rel) -> bool {
        let sees_ctes = cfg!(not(any(feature = "pg15", feature = "pg16")));
        let is_kind_seen = sees_ctes || self.raw_entry(rel).rtekind == RTEKind::RTE_SUBQUERY;
        is_kind_seen
            && self
                .level_beneath(rel)
                .is_some_and(|level| level.query().setOperations.is_null())
    }

    /// None if the column's relation is no subquery, is recursive, or has yet to be planned.
    pub fn arms(self, column: Var) -> Vec<Arm> {
        let Some(rel) = self
            .rel(column.rel)
            .filter(|&rel| column.number > 0 && self.is_subquery(rel))
        else {
            return Vec::new();
        };
        if self.is_union_all(rel) {
            let links = unsafe {
                items::<pg_sys::AppendRelInfo>(self.get().append_rel_list).map(|link| &*link)
            };
            let flattened = links
                .filter(|link| link.parent_relid == column.rel)
                .filter_map(|link| {
                    let output = unsafe { items::<pg_sys::Node>(link.translated_vars) }
                        .nth(column.number as usize - 1)
                        .filter(|output| !output.is_null())?;
                    let child = self
                        .rel(link.child_relid)
                        .filter(|child| !child.is_dummy())?;
                    let arm = Arm {
                        root: self,
                        output: Expr(output),
                        rows: child.rows(),
                        is_flattened: true,
                    };
                    // A lateral reference leads sideways, and to the same arms many times over.
                    let own = arm.output.var().filter(|var| var.rel == child.number());
                    let beneath = own.map(|var| self.arms(var));
                    Some(beneath.filter(|arms| !arms.is_empty()).unwrap_or(vec![arm]))
                });
            return flattened.flatten().collect();
        }
        let arm = |root: Self, rows: f64| {
            let entry = unsafe {
                pg_sys::get_tle_by_resno(root.query().targetList, column.number).as_ref()
            }?;
            Some(Arm {
                root,
                output: Expr(entry.expr.cast()),
                rows,
                is_flattened: false,
            })
        };
        match self.level_beneath(rel) {
            // A subquery that was proved empty has no relations.
            Some(level) if level.get().hasRecursion || level.get().simple_rel_array.is_null() => {
                Vec::new()
            }
            Some(level) if level.query().setOperations.is_null() => {
                arm(level, rel.tuples()).into_iter().collect()
            }
            Some(level) => level
                .rels()
                .filter_map(|leaf| arm(Self::of_subquery(leaf)?, leaf.tuples()))
                .collect(),
            None => Vec::new(),
        }
    }

    /// The level that a subquery or a CTE reads, as `set_cte_pathlist` finds it. `None` for one that
    /// writes, whose target list is what it stores and not what it returns.
    pub fn level_beneath(self, rel: Rel) -> Option<Self> {
        let entry = self.raw_entry(rel);
        if entry.rtekind != RTEKind::RTE_CTE {
            return Self::of_subquery(rel);
        }
        let owner = std::iter::successors(Some(self), |level| level.parent())
            .nth(entry.ctelevelsup as usize)?;
        unsafe {
            let is_named = |cte: *mut pg_sys::CommonTableExpr| {
                CStr::from_ptr((*cte).ctename) == CStr::from_ptr(entry.ctename)
            };
            let place = items(owner.query().cteList).position(is_named)?;
            self.level_of_subplan(*integers(owner.get().cte_plan_ids).get(place)?)
                .filter(|level| level.query().commandType == pg_sys::CmdType::CMD_SELECT)
        }
    }

    /// Subplans are numbered from 1, across all the levels of a statement.
    pub(in crate::pg) fn level_of_subplan(self, number: i32) -> Option<Self> {
        unsafe { items::<pg_sys::PlannerInfo>((*self.get().glob).subroots) }
            .nth(usize::try_from(number - 1).ok()?)
            .filter(|level| !level.is_null())
            .map(Self)
    }
}

impl Rel {
    /// The plain columns that the rest of the query needs of it.
    pub fn needed_columns(self) -> Vec<Var> {
        unsafe { items((*self.get().reltarget).exprs) }
            .filter_map(|column| Expr(column).var())
            .collect()
    }
}

impl Expr {
    /// The columns that it reads. `None` if it has an aggregate, a window function or a placeholder.
    pub fn vars(self) -> Option<Vec<Var>> {
        let flags = pg_sys::PVC_INCLUDE_AGGREGATES
            | pg_sys::PVC_INCLUDE_WINDOWFUNCS
            | pg_sys::PVC_INCLUDE_PLACEHOLDERS;
        let found = unsafe { items::<pg_sys::Node>(pg_sys::pull_var_clause(self.0, flags as i32)) };
        found
            .map(|node| {
                Self(node)
                    .var()
                    .filter(|_| unsafe { (*node).type_ } == NodeTag::T_Var)
            })
            .collect()
    }
}

impl Clause {
    /// A copy that reads columns of the table `relation`, for estimating only. `None` if a column has
    /// no replacement, or one whose values are stored in another way.
    pub fn translated(
        self,
        relation: pg_sys::Oid,
        replacement: impl Fn(Var) -> Option<Var>,
    ) -> Option<Self> {
        self.expression().vars()?;
        unsafe {
            let expression =
                pg_sys::copyObjectImpl(self.expression().0.cast()).cast::<pg_sys::Node>();
            for node in items::<pg_sys::Var>(pg_sys::pull_var_clause(expression, 0)) {
                let Var { rel, number } = replacement(Expr(node.cast()).var()?)?;
                let kind = catalog::attribute(relation, number)?.kind;
                pg_sys::IsBinaryCoercible(kind, (*node).vartype).then_some(())?;
                ((*node).varno, (*node).varattno) = (rel as _, number);
            }
            let copy =
                pg_sys::palloc(size_of::<pg_sys::RestrictInfo>()).cast::<pg_sys::RestrictInfo>();
            copy.write(pg_sys::RestrictInfo {
                clause: expression.cast(),
                ..*self.0
            });
            Some(Self(copy))
        }
    }
}
