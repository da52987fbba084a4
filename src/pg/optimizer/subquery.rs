//! Where the columns of a subquery, a CTE or a set operation come from.
//!
//! SAFETY, for this whole file: as in `rel.rs`. A subquery is planned before the level that reads it,
//! and its planner's state lasts as long.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::RTEKind;

use super::rel::Rel;
use super::restrict_info::RestrictInfo;
use super::root::{RangeTblEntry, Root};
use crate::pg::base::list::{integers, items};
use crate::pg::catalog;
use crate::pg::nodes::expr::{Expr, Var};
use crate::pg::nodes::tree;

/// One arm of a set operation, or all of any other subquery: what it gives for one column.
#[derive(Clone, Copy)]
pub struct Arm<'p> {
    pub root: Root<'p>,
    /// In the terms of `root`.
    pub output: Expr<'p>,
    pub rows: f64,
    /// It is a table that the planner has moved into the level of its UNION ALL.
    pub is_flattened: bool,
}

/// Whether the relation is a subquery or a CTE that we may look into.
pub fn is_subquery(root: Root, rel: Rel) -> bool {
    let entry = root.rte(rel).get();
    match entry.rtekind {
        RTEKind::RTE_SUBQUERY => !entry.security_barrier,
        RTEKind::RTE_CTE => !entry.self_reference,
        _ => false,
    }
}

/// Whether the relation is a function in FROM.
pub fn is_function_scan(root: Root, rel: Rel) -> bool {
    matches!(
        root.rte(rel).get().rtekind,
        RTEKind::RTE_FUNCTION | RTEKind::RTE_TABLEFUNC
    )
}

/// Whether the relation reads a recursive CTE from outside.
pub fn is_recursive_cte(root: Root, rel: Rel) -> bool {
    let is_cte = root.rte(rel).get().rtekind == RTEKind::RTE_CTE && is_subquery(root, rel);
    is_cte && subroot(root, rel).is_some_and(|level| level.get().hasRecursion)
}

/// If the relation is the work table of a recursive CTE: the level of that.
pub fn root_of_work_table<'p>(root: Root<'p>, rel: Rel) -> Option<Root<'p>> {
    let entry = root.rte(rel).get();
    (entry.rtekind == RTEKind::RTE_CTE && entry.self_reference).then_some(())?;
    std::iter::successors(Some(root), |level| level.parent()).find(|level| level.get().hasRecursion)
}

pub fn find_by_rte<'p>(root: Root<'p>, entry: RangeTblEntry) -> Option<Rel<'p>> {
    let may_be = matches!(
        entry.get().rtekind,
        RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE
    );
    may_be
        .then(|| {
            root.rels()
                .find(|&rel| root.rte(rel) == entry && is_subquery(root, rel))
        })
        .flatten()
}

/// Whether the relation is a UNION ALL whose arms are its children.
pub fn is_union_all(root: Root, rel: Rel) -> bool {
    let entry = root.rte(rel).get();
    entry.rtekind == RTEKind::RTE_SUBQUERY && entry.inh
}

/// Whether PostgreSQL finds statistics through the relation by itself, for a plain column of a
/// subquery that merges no rows.
pub fn has_postgres_statistics(root: Root, rel: Rel) -> bool {
    let sees_ctes = cfg!(not(any(feature = "pg15", feature = "pg16")));
    let is_kind_seen = sees_ctes || root.rte(rel).get().rtekind == RTEKind::RTE_SUBQUERY;
    is_kind_seen && subroot(root, rel).is_some_and(|level| level.query().setOperations.is_null())
}

/// None if the column's relation is no subquery, is recursive, or has yet to be planned.
pub fn arms<'p>(root: Root<'p>, column: Var) -> Vec<Arm<'p>> {
    let Some(rel) = root
        .rel(column.rti)
        .filter(|&rel| column.attnum > 0 && is_subquery(root, rel))
    else {
        return Vec::new();
    };
    if is_union_all(root, rel) {
        let links = unsafe {
            items::<pg_sys::AppendRelInfo>(root.get().append_rel_list).map(|link| &*link)
        };
        let flattened = links
            .filter(|link| link.parent_relid == column.rti)
            .filter_map(|link| {
                let output = unsafe { items::<pg_sys::Node>(link.translated_vars) }
                    .nth(column.attnum as usize - 1)
                    .filter(|output| !output.is_null())?;
                let child = root
                    .rel(link.child_relid)
                    .filter(|child| !child.is_dummy())?;
                let arm = Arm {
                    root,
                    output: unsafe { Expr::from_raw(output) },
                    rows: child.rows(),
                    is_flattened: true,
                };
                // A lateral reference leads sideways, and to the same arms many times over.
                let own = arm.output.var().filter(|var| var.rti == child.rti());
                let beneath = own.map(|var| arms(root, var));
                Some(beneath.filter(|arms| !arms.is_empty()).unwrap_or(vec![arm]))
            });
        return flattened.flatten().collect();
    }
    let arm = |root: Root<'p>, rows: f64| {
        let entry =
            unsafe { pg_sys::get_tle_by_resno(root.query().targetList, column.attnum).as_ref() }?;
        Some(Arm {
            root,
            output: unsafe { Expr::from_raw(entry.expr.cast()) },
            rows,
            is_flattened: false,
        })
    };
    match subroot(root, rel) {
        // A subquery that was proved empty has no relations.
        Some(level) if level.get().hasRecursion || level.get().simple_rel_array.is_null() => {
            Vec::new()
        }
        Some(level) if level.query().setOperations.is_null() => {
            arm(level, rel.tuples()).into_iter().collect()
        }
        Some(level) => level
            .rels()
            .filter_map(|leaf| arm(level.subroot(leaf)?, leaf.tuples()))
            .collect(),
        None => Vec::new(),
    }
}

/// The level that a subquery or a CTE reads, as `set_cte_pathlist` finds it. `None` for one that
/// writes, whose target list is what it stores and not what it returns.
pub fn subroot<'p>(root: Root<'p>, rel: Rel) -> Option<Root<'p>> {
    let entry = root.rte(rel).get();
    if entry.rtekind != RTEKind::RTE_CTE {
        return root.subroot(rel);
    }
    let owner = std::iter::successors(Some(root), |level| level.parent())
        .nth(entry.ctelevelsup as usize)?;
    unsafe {
        let is_named = |cte: *mut pg_sys::CommonTableExpr| {
            CStr::from_ptr((*cte).ctename) == CStr::from_ptr(entry.ctename)
        };
        let place = items(owner.query().cteList).position(is_named)?;
        subplan_root(root, *integers(owner.get().cte_plan_ids).get(place)?)
            .filter(|level| level.query().commandType == pg_sys::CmdType::CMD_SELECT)
    }
}

/// Subplans are numbered from 1, across all the levels of a statement.
pub(in crate::pg) fn subplan_root(root: Root, number: i32) -> Option<Root> {
    unsafe { items::<pg_sys::PlannerInfo>((*root.get().glob).subroots) }
        .nth(usize::try_from(number - 1).ok()?)
        .filter(|level| !level.is_null())
        .map(|level| unsafe { Root::from_raw(level) })
}

/// A copy that reads columns of the table `relation`, for estimating only. `None` if a column has
/// no replacement, or one whose values are stored in another way.
pub fn translate_clause(
    clause: RestrictInfo,
    relation: pg_sys::Oid,
    replacement: impl Fn(Var) -> Option<Var>,
) -> Option<RestrictInfo> {
    tree::vars(clause.expression())?;
    let expression = tree::copy(clause.expression());
    expression.memory().enter(|| unsafe {
        let expression = expression.raw();
        for node in items::<pg_sys::Var>(pg_sys::pull_var_clause(expression, 0)) {
            let Var {
                rti: rel,
                attnum: number,
            } = replacement(Expr::from_raw(node.cast()).var()?)?;
            let kind = catalog::attribute(relation, number)?.type_oid;
            pg_sys::IsBinaryCoercible(kind, (*node).vartype).then_some(())?;
            ((*node).varno, (*node).varattno) = (rel as _, number);
        }
        let copy = pg_sys::palloc(size_of::<pg_sys::RestrictInfo>()).cast::<pg_sys::RestrictInfo>();
        copy.write(pg_sys::RestrictInfo {
            clause: expression.cast(),
            ..*clause.raw()
        });
        Some(RestrictInfo::from_raw(copy))
    })
}
