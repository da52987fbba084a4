//! Where the columns of a subquery, a CTE or a set operation come from.

use std::ffi::CStr;

use pgrx::pg_sys::{self, RTEKind};

use super::rel::Rel;
use super::root::{RangeTblEntry, Root};
use crate::pg::base::list::{integers, items};
use crate::pg::nodes::expr::Expr;

/// What one arm of a set operation returns for one column. Any other subquery is its own single arm.
#[derive(Clone, Copy)]
pub struct Arm<'p> {
    pub root: Root<'p>,
    /// The column's expression, over the relations of `root`.
    pub output: Expr<'p>,
    pub rows: f64,
    /// Whether the planner has pulled the arm up, as a child of its UNION ALL. `root` is then the outer query level.
    pub is_flattened: bool,
}

/// Whether the relation is a subquery or a CTE that we may look into: not a security barrier or a work table.
pub fn is_subquery(root: Root, rel: Rel) -> bool {
    let rte = root.rte(rel).get();
    match rte.rtekind {
        RTEKind::RTE_SUBQUERY => !rte.security_barrier,
        RTEKind::RTE_CTE => !rte.self_reference,
        _ => false,
    }
}

/// Whether the relation is a UNION ALL whose arms are its children.
pub fn is_union_all(root: Root, rel: Rel) -> bool {
    let rte = root.rte(rel).get();
    rte.rtekind == RTEKind::RTE_SUBQUERY && rte.inh
}

/// Returns the subquery that has this range table entry.
pub fn find_by_rte<'p>(root: Root<'p>, rte: RangeTblEntry) -> Option<Rel<'p>> {
    let is_match = |&rel: &Rel| root.rte(rel) == rte && is_subquery(root, rel);
    matches!(rte.get().rtekind, RTEKind::RTE_SUBQUERY | RTEKind::RTE_CTE)
        .then(|| root.rels().find(is_match))?
}

/// Whether PostgreSQL looks into the subquery for statistics itself, given a plain column and no grouping.
pub fn has_postgres_statistics(root: Root, rel: Rel) -> bool {
    let sees_ctes = cfg!(not(any(feature = "pg15", feature = "pg16")));
    (sees_ctes || root.rte(rel).get().rtekind == RTEKind::RTE_SUBQUERY)
        && subroot(root, rel).is_some_and(|subroot| subroot.query().setOperations.is_null())
}

/// Returns the arms of a subquery's column. There are none if the relation is no subquery, is recursive, was proved
/// to be empty, or has yet to be planned.
pub fn arms<'p>(root: Root<'p>, rel: Rel, attnum: i16) -> Vec<Arm<'p>> {
    if attnum <= 0 || !is_subquery(root, rel) {
        return Vec::new();
    }
    if is_union_all(root, rel) {
        // SAFETY: `append_rel_list` is a list of `AppendRelInfo`s in the planner's memory.
        let links = unsafe {
            items::<pg_sys::AppendRelInfo>(root.get().append_rel_list).map(|link| &*link)
        };
        let children = links.filter(|link| link.parent_relid == rel.rti());
        let arms = children.filter_map(|link| flattened_arms(root, link, attnum));
        return arms.flatten().collect();
    }
    let arm = |root: Root<'p>, rows: f64| {
        // SAFETY: a target entry and its expression are in the planner's memory.
        let output = unsafe {
            let entry = pg_sys::get_tle_by_resno(root.query().targetList, attnum).as_ref()?;
            Expr::from_raw(entry.expr.cast())
        };
        Some(Arm {
            root,
            output,
            rows,
            is_flattened: false,
        })
    };
    match subroot(root, rel).filter(|subroot| !subroot.get().hasRecursion && subroot.has_rels()) {
        None => Vec::new(),
        Some(plain) if plain.query().setOperations.is_null() => {
            Vec::from_iter(arm(plain, rel.tuples()))
        }
        Some(set_operation) => {
            let leaf_arm = |leaf: Rel| arm(set_operation.subroot(leaf)?, leaf.tuples());
            set_operation.rels().filter_map(leaf_arm).collect()
        }
    }
}

/// Returns the arms that one child of a UNION ALL contributes: its own if it is a subquery, or else the child itself.
fn flattened_arms<'p>(
    root: Root<'p>,
    link: &'p pg_sys::AppendRelInfo,
    attnum: i16,
) -> Option<Vec<Arm<'p>>> {
    // SAFETY: `translated_vars` has an expression for each of the parent's columns, or null for a dropped one.
    let output = unsafe {
        let output = items::<pg_sys::Node>(link.translated_vars).nth(attnum as usize - 1);
        Expr::from_raw(output.filter(|output| !output.is_null())?)
    };
    let child = root.rel(link.child_relid).filter(|rel| !rel.is_dummy())?;
    // A lateral reference is not followed: it leads sideways, and to the same arms many times over.
    let column = output.var().filter(|var| var.rti == child.rti());
    let mut arms = column.map_or(Vec::new(), |column| arms(root, child, column.attnum));
    if arms.is_empty() {
        arms.push(Arm {
            root,
            output,
            rows: child.rows(),
            is_flattened: true,
        });
    }
    Some(arms)
}

/// Returns the query level of a subquery, or of a CTE as `set_cte_pathlist` finds it. Returns `None` for a CTE that
/// modifies data, whose target list is what it stores and not what it returns.
fn subroot<'p>(root: Root<'p>, rel: Rel) -> Option<Root<'p>> {
    let rte = root.rte(rel).get();
    if rte.rtekind != RTEKind::RTE_CTE {
        return root.subroot(rel);
    }
    let owner = root.enclosing().nth(rte.ctelevelsup as usize)?;
    // SAFETY: `cteList` is a list of `CommonTableExpr`s, names are C strings, and `cte_plan_ids` is a list of integers.
    let plan_id = unsafe {
        let name = CStr::from_ptr(rte.ctename);
        let mut ctes = items::<pg_sys::CommonTableExpr>(owner.query().cteList);
        let index = ctes.position(|cte| CStr::from_ptr((*cte).ctename) == name)?;
        *integers(owner.get().cte_plan_ids).get(index)?
    };
    subplan_root(root, plan_id).filter(|cte| cte.query().commandType == pg_sys::CmdType::CMD_SELECT)
}

/// Returns the query level of a subplan. Plan IDs count from 1, across all the levels of a statement.
pub(in crate::pg) fn subplan_root(root: Root, plan_id: i32) -> Option<Root> {
    let index = usize::try_from(plan_id - 1).ok()?;
    // SAFETY: `subroots` lists query levels of the same planning, or null in place of one.
    unsafe {
        let subroot = items::<pg_sys::PlannerInfo>((*root.get().glob).subroots).nth(index)?;
        (!subroot.is_null()).then(|| Root::from_raw(subroot))
    }
}
