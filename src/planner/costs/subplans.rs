//! Telling PostgreSQL how often a subquery in a filter will run.
//!
//! For an `EXISTS` under an `OR`, PostgreSQL chooses between running the subquery for each row and hashing it once. It
//! goes by the rows of one scan, and forgets that a nested loop repeats the scan.

use crate::pg::optimizer::subplans::{self, AlternativeSubPlan};
use crate::pg::optimizer::{Pathlist, Root, grouping};

/// Hashing is settled before the paths are built if it costs no more than this many calls.
const FEW_CALLS: f64 = 3.0;

/// Has a join's paths costed by the hashed subplan where that is all but sure to be chosen. They are otherwise costed by
/// a call for each row, beside which the differences between join orders fall within the planner's fuzz factor.
pub fn settle_hashing(root: Root) {
    for subplan in subplans::alternatives_in_join(root) {
        let is_soon_repaid = subplan
            .calls_to_repay_hashing()
            .is_some_and(|calls| calls <= FEW_CALLS);
        if is_soon_repaid && is_safe_to_hash(root, subplan) {
            subplan.choose_hashed();
        }
    }
}

/// Multiplies the per-call cost of each such subquery below the cheapest path by the loops of its scan. Call this once
/// the joins are planned, when only the choice between the two subplans still reads that cost.
pub fn charge_for_loops(root: Root, paths: Pathlist) {
    // A loop that stops early repeats its scan less often than its rows say.
    let stops_early = root.tuple_fraction().is_some() && !grouping::is_aggregated_or_distinct(root);
    if stops_early || !root.has_joins() {
        return;
    }
    let mut pending = Vec::from_iter(paths.cheapest().map(|path| (path, 1.0)));
    while let Some((path, loops)) = pending.pop() {
        if let Some([outer, inner]) = path.join_inputs() {
            let is_repeated = path.is_nest_loop() && inner.is_parameterised();
            let repeats = if is_repeated { outer.rows() } else { 1.0 };
            pending.extend([(outer, loops), (inner, loops * repeats)]);
        } else if let Some(input) = path.sole_input() {
            pending.push((input, loops));
        } else if let Some(rel) = root.rel(path.rti())
            && loops > 1.0
            && rel.is_base_or_join()
        {
            for subplan in subplans::alternatives_in(rel) {
                if is_safe_to_hash(root, subplan) {
                    subplan.scale_per_call_cost(loops);
                }
            }
        }
    }
}

fn is_safe_to_hash(root: Root, subplan: AlternativeSubPlan) -> bool {
    subplan
        .hashed_roots(root)
        .all(|subroot| subroot.is_some_and(cannot_fail))
}

/// Whether a subquery reads only local tables without row security, and runs only leakproof functions on them. A
/// hashed subquery tests rows that no probe would have reached, and must raise no error on those.
fn cannot_fail(root: Root) -> bool {
    let is_local = |rel| root.table(rel).is_some_and(|table| !table.is_foreign);
    let is_safe = |rel| is_local(rel) && !root.has_security_quals(rel);
    root.rels().all(is_safe) && subplans::is_leakproof(root)
}
