//! Telling PostgreSQL how often a subquery in a filter will run.
//!
//! For an `EXISTS` under an `OR`, PostgreSQL chooses between running the subquery for each row and hashing it once. It
//! goes by the rows of one scan, and forgets that a nested loop repeats the scan.

use crate::pg::optimizer::{Pathlist, Root, grouping, subplans};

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
                let mut hashed = subplan.hashed_roots(root);
                if hashed.all(|subroot| subroot.is_some_and(cannot_fail)) {
                    subplan.scale_per_call_cost(loops);
                }
            }
        }
    }
}

/// Whether a subquery reads only local tables without row security, and runs only leakproof functions on them. A
/// hashed subquery tests rows that no probe would have reached, and must raise no error on those.
fn cannot_fail(root: Root) -> bool {
    let is_local = |rel| root.table(rel).is_some_and(|table| !table.is_foreign);
    let is_safe = |rel| is_local(rel) && !root.has_security_quals(rel);
    root.rels().all(is_safe) && subplans::is_leakproof(root)
}
