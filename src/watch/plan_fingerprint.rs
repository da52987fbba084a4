//! A hash by which the guard tells whether two executions had the same plan.

use std::hash::{Hash, Hasher};

use rustc_hash::FxHasher;

use crate::pg::statement::StartedQuery;
use crate::pg::statement::plan_state::PlanState;

/// Returns a hash that plans share if they do the same things in the same order, whichever partitions they read.
pub fn of(query: StartedQuery) -> u32 {
    let (plan, mut hasher) = (query.desc().plan(), FxHasher::default());
    let tops = query.subplans().chain([Some(query.top())]);
    let mut pending: Vec<_> = tops.map(|top| (top, false)).collect();
    // A bit for each method by which some partition is scanned.
    let mut partition_methods = 0_u128;
    while let Some((node, is_below_append)) = pending.pop() {
        let Some(node) = node else {
            hasher.write_u8(0);
            continue;
        };
        if is_below_append && node.scanrelid().and_then(|rti| plan.table(rti)).is_some() {
            partition_methods |= 1 << (scan_method(node) % u64::from(u128::BITS));
            continue;
        }
        node.signature().hash(&mut hasher);
        if let Some(strategy) = node.agg_strategy() {
            hasher.write_u32(strategy);
        }
        let children = node.children().into_iter();
        pending.extend(children.map(|child| (Some(child), node.is_append())));
    }
    // JIT compilation can take far longer than the execution, and the estimates decide on it.
    hasher.write_i32(plan.jit_flags());
    hasher.write_u128(partition_methods);
    hasher.finish() as u32
}

/// Hashes a scan's node types and index columns, which are the same for all partitions that are scanned alike.
fn scan_method(scan: PlanState) -> u64 {
    let (mut hasher, mut pending) = (FxHasher::default(), vec![scan]);
    while let Some(node) = pending.pop() {
        (node.tag(), node.index_columns()).hash(&mut hasher);
        pending.extend(node.children());
    }
    hasher.finish()
}
