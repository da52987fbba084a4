//! Telling PostgreSQL how often a filter's subquery will run.
//!
//! It chooses between running an `EXISTS` under an `OR` for each row and hashing it once by the rows of
//! one scan, and forgets that a nested loop repeats the scan.
//!
//! SAFETY, for this whole file: as in `rel.rs`. A path keeps those beneath it alive.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, RelOptKind};

use super::pathlist::Pathlist;
use super::rel::Rel;
use super::root::Root;
use super::subquery;
use crate::pg::base::list::items;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::tree;

/// Multiplies the cost of a call by the loops, for such subqueries in the filters beneath the
/// relation's cheapest path. Only that choice reads the cost from here on.
pub fn count_loops(root: Root, paths: Pathlist) {
    let cheapest = paths
        .complete()
        .min_by(|left, right| left.total_cost().total_cmp(&right.total_cost()));
    let mut pending = Vec::from_iter(cheapest.map(|path| (path, 1.0)));
    while let Some((path, loops)) = pending.pop() {
        let tag = path.get().type_;
        match (path.join_inputs(), &path.subpaths()[..]) {
            (Some([outer, inner]), _) => {
                let is_repeated = tag == NodeTag::T_NestPath && inner.is_parameterised();
                let repeats = if is_repeated { outer.rows() } else { 1.0 };
                pending.extend([(outer, loops), (inner, loops * repeats)]);
            }
            (None, &[subpath])
                if !matches!(tag, NodeTag::T_AppendPath | NodeTag::T_MinMaxAggPath) =>
            {
                pending.push((subpath, loops))
            }
            _ => {
                if let Some(scanned) = root.rel(path.rti()).filter(|_| loops > 1.0) {
                    charge(root, scanned, loops)
                }
            }
        }
    }
}

fn charge(root: Root, scanned: Rel, loops: f64) {
    if scanned.get().reloptkind != RelOptKind::RELOPT_BASEREL {
        return;
    }
    let mut pending: Vec<Expr> = scanned
        .clauses()
        .map(|clause| clause.expression())
        .collect();
    while let Some(part) = pending.pop() {
        match part.tag() {
            NodeTag::T_BoolExpr => pending.extend(tree::children(part)),
            NodeTag::T_AlternativeSubPlan => unsafe {
                let choices = part.cast_unchecked::<pg_sys::AlternativeSubPlan>().subplans;
                let plans = || items::<pg_sys::SubPlan>(choices);
                let mut hashed = plans().filter(|&plan| (*plan).useHashTable);
                if hashed.all(|plan| {
                    subquery::subplan_root(root, (*plan).plan_id).is_some_and(cannot_fail)
                }) {
                    plans().for_each(|plan| (*plan).per_call_cost *= loops);
                }
            },
            _ => {}
        }
    }
}

/// A hashed subquery tests rows that no probe would have reached, so it must read plain tables and run
/// only leakproof functions on them.
fn cannot_fail(level: Root) -> bool {
    let is_plain = |rel: Rel| {
        level.table(rel).is_some_and(|table| !table.is_foreign) && !level.has_security_quals(rel)
    };
    if level.get().simple_rel_array.is_null() || !level.rels().all(is_plain) {
        return false;
    }
    let query = level.query();
    let mut pending = vec![query.jointree.cast::<pg_sys::Node>()];
    unsafe {
        pending.extend(
            items::<pg_sys::TargetEntry>(query.targetList).map(|entry| (*entry).expr.cast()),
        );
        while let Some(node) = pending.pop() {
            match node.as_ref().map(|node| node.type_) {
                None | Some(NodeTag::T_RangeTblRef) => {}
                Some(NodeTag::T_FromExpr) => {
                    let from = &*node.cast::<pg_sys::FromExpr>();
                    pending.extend(items(from.fromlist).chain([from.quals]));
                }
                Some(NodeTag::T_JoinExpr) => {
                    let join = &*node.cast::<pg_sys::JoinExpr>();
                    pending.extend([join.larg, join.rarg, join.quals]);
                }
                Some(_) if pg_sys::contain_leaked_vars(node) => return false,
                Some(_) => {}
            }
        }
    }
    true
}
