//! Keeping the plan cache from settling on a generic plan.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::pg::optimizer::{Root, plan_cache};
use crate::planner::overrides::{self, PlanReport};

/// Has the statement planned for each set of values, if its generic plan turns out to cost more than `ceiling`. For a
/// watched statement that is only reported, since its measured times decide.
pub fn refuse_above(root: Root, ceiling: f64) {
    let lower = |report: &mut PlanReport| {
        report.generic_ceiling = Some(report.generic_ceiling.unwrap_or(ceiling).min(ceiling));
    };
    if overrides::report(root, lower).is_none() {
        plan_cache::add_ceiling(root, ceiling, replan_once);
    }
}

/// Has a cached plan made again in the next transaction, which may be another tenant's.
pub fn expire_with_transaction(root: Root) {
    plan_cache::expire_with_transaction(root);
    let is_replanning = plan_cache::is_replanning();
    overrides::report(root, |report| report.replaces_expired_plan = is_replanning);
}

/// Invalidates the backend's cached plans, the first time that a ceiling is missed. That happens to the statement
/// whose planning loaded the library, which is too late for `planner_hook`.
fn replan_once() {
    static HAS_REPLANNED: AtomicBool = AtomicBool::new(false);
    if !HAS_REPLANNED.swap(true, Ordering::Relaxed) {
        plan_cache::invalidate_all();
    }
}
