//! Keeping the plan cache from settling on a generic plan.
//!
//! The cache takes the generic plan if its top node costs less than the custom plans did on average. We raise that
//! cost once the plan is finished, when it can no longer change the plan's shape or trigger JIT compilation.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::pg::optimizer::{Root, plan_cache};

/// PostgreSQL's `disable_cost`.
const DISABLE_COST: f64 = 1e10;

/// Has the statement planned for each set of values, if its generic plan turns out to cost more than `ceiling`.
pub fn refuse_above(root: Root, ceiling: f64) {
    plan_cache::add_ceiling(root, ceiling, replan_once);
}

/// Returns the cost that the plan cache is to see for a finished generic plan.
pub fn penalised_cost(total_cost: f64, ceiling: f64) -> f64 {
    total_cost
        + if total_cost > ceiling {
            DISABLE_COST
        } else {
            0.0
        }
}

/// Invalidates the backend's cached plans, the first time that a ceiling is missed. That happens to the statement
/// whose planning loaded the library, which is too late for `planner_hook`.
fn replan_once() {
    static HAS_REPLANNED: AtomicBool = AtomicBool::new(false);
    if !HAS_REPLANNED.swap(true, Ordering::Relaxed) {
        plan_cache::invalidate_all();
    }
}
