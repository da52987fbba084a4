//! The subqueries in a relation's filters for which the planner has yet to choose between two subplans.

use pgrx::pg_sys::{self, NodeTag};

use super::rel::Rel;
use super::root::Root;
use super::subquery::subplan_root;
use crate::pg::base::list::items;
use crate::pg::nodes::tree;

/// A subquery that can either be run for each row, or be hashed once.
#[derive(Clone, Copy)]
pub struct AlternativeSubPlan<'a>(&'a pg_sys::AlternativeSubPlan);

/// Returns the alternative subplans that are under nothing but AND, OR and NOT in a relation's clauses.
pub fn alternatives_in(rel: Rel) -> Vec<AlternativeSubPlan> {
    let mut pending: Vec<_> = rel.clauses().map(|clause| clause.expression()).collect();
    let mut found = Vec::new();
    while let Some(node) = pending.pop() {
        match node.tag() {
            NodeTag::T_BoolExpr => pending.extend(tree::children(node)),
            _ => found.extend(node.cast().map(AlternativeSubPlan)),
        }
    }
    found
}

impl AlternativeSubPlan<'_> {
    /// Returns the query level of each hashed subplan, or `None` for one that has no relations to look at.
    pub fn hashed_roots(self, root: Root) -> impl Iterator<Item = Option<Root>> {
        // SAFETY: `subplans` is a list of `SubPlan`s, which live as long as this node.
        unsafe { items::<pg_sys::SubPlan>(self.0.subplans).map(|plan| &*plan) }
            .filter(|plan| plan.useHashTable)
            .map(move |plan| subplan_root(root, plan.plan_id).filter(|root| root.has_rels()))
    }

    pub fn scale_per_call_cost(self, factor: f64) {
        // SAFETY: `subplans` is a list of `SubPlan`s, and the field is only an estimate.
        unsafe {
            items::<pg_sys::SubPlan>(self.0.subplans)
                .for_each(|plan| (*plan).per_call_cost *= factor)
        }
    }
}

/// Whether a query level's target list, WHERE and ON clauses pass columns only to leakproof functions.
pub fn is_leakproof(root: Root) -> bool {
    let query = root.query();
    let mut pending = vec![query.jointree.cast::<pg_sys::Node>()];
    // SAFETY: each node is read as the struct that its tag names, and what is not a join tree node is an expression.
    unsafe {
        let targets = items::<pg_sys::TargetEntry>(query.targetList);
        pending.extend(targets.map(|entry| (*entry).expr.cast()));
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
