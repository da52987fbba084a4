//! The subqueries in a relation's filters for which the planner has yet to choose between two subplans.

use pgrx::pg_sys::{self, NodeTag};

use super::rel::Rel;
use super::root::Root;
use super::subquery::subplan_root;
use crate::pg::base::list::items;
use crate::pg::nodes::{Expr, tree};

/// A subquery that can either be run for each row, or be hashed once.
#[derive(Clone, Copy)]
pub struct AlternativeSubPlan<'a>(&'a pg_sys::AlternativeSubPlan);

/// Returns the alternative subplans that are under nothing but AND, OR and NOT in a relation's clauses.
pub fn alternatives_in(rel: Rel) -> Vec<AlternativeSubPlan> {
    alternatives_below(rel.clauses().map(|clause| clause.expression()).collect())
}

/// Returns those in the WHERE and ON clauses of a query level with a join. They need not have been distributed yet.
pub fn alternatives_in_join(root: Root) -> Vec<AlternativeSubPlan> {
    if !root.query().hasSubLinks {
        return Vec::new();
    }
    let (relations, clauses) = join_tree(root);
    alternatives_below(if relations > 1 { clauses } else { Vec::new() })
}

fn alternatives_below(mut pending: Vec<Expr>) -> Vec<AlternativeSubPlan> {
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

    /// Returns the subplan that runs for each row and the hashed one, unless they have changed places.
    fn in_first_order(self) -> Option<[*mut pg_sys::SubPlan; 2]> {
        // SAFETY: `subplans` is a list of `SubPlan`s, which live as long as this node.
        unsafe {
            let plans = Vec::from_iter(items::<pg_sys::SubPlan>(self.0.subplans));
            <[_; 2]>::try_from(plans)
                .ok()
                .filter(|&[_, second]| (*second).useHashTable)
        }
    }

    /// Returns how many calls for single rows cost as much as hashing, or `None` after [`Self::choose_hashed`].
    pub fn calls_to_repay_hashing(self) -> Option<f64> {
        let [per_row, hashed] = self.in_first_order()?;
        // SAFETY: both are allocated.
        Some(unsafe { (*hashed).startup_cost / (*per_row).per_call_cost })
    }

    /// Puts the hashed subplan first, since paths are costed by the first, and makes it win the final choice.
    pub fn choose_hashed(self) {
        let Some([per_row, hashed]) = self.in_first_order() else {
            return;
        };
        // SAFETY: the list has these two cells, and the field is only an estimate.
        unsafe {
            let cells = (*self.0.subplans).elements;
            cells.swap(cells.add(1));
            (*per_row).startup_cost += (*hashed).startup_cost;
        }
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
    // SAFETY: a target list has `TargetEntry`s, and the function only reads an expression.
    unsafe {
        let targets = items::<pg_sys::TargetEntry>(root.query().targetList);
        let clauses = join_tree(root).1.into_iter().map(|clause| clause.raw());
        let mut all = targets.map(|entry| (*entry).expr.cast()).chain(clauses);
        !all.any(|node| pg_sys::contain_leaked_vars(node))
    }
}

/// Returns the number of relations in a query level's FROM, and its WHERE and ON clauses.
fn join_tree(root: Root) -> (usize, Vec<Expr>) {
    let mut pending = vec![root.query().jointree.cast::<pg_sys::Node>()];
    let (mut relations, mut clauses) = (0, Vec::new());
    // SAFETY: each node is read as the struct that its tag names, and what is not a join tree node is an expression.
    unsafe {
        while let Some(node) = pending.pop() {
            match node.as_ref().map(|node| node.type_) {
                None => {}
                Some(NodeTag::T_RangeTblRef) => relations += 1,
                Some(NodeTag::T_FromExpr) => {
                    let from = &*node.cast::<pg_sys::FromExpr>();
                    pending.extend(items(from.fromlist).chain([from.quals]));
                }
                Some(NodeTag::T_JoinExpr) => {
                    let join = &*node.cast::<pg_sys::JoinExpr>();
                    pending.extend([join.larg, join.rarg, join.quals]);
                }
                Some(NodeTag::T_List) => pending.extend(items::<pg_sys::Node>(node.cast())),
                Some(_) => clauses.push(Expr::from_raw(node)),
            }
        }
    }
    (relations, clauses)
}
