//! Keeping the plan cache from settling on a generic plan.
//!
//! The cache takes the generic plan if its top node costs less than the custom plans did on average.
//! That cost is raised once the plan is finished, when it can no longer sway the plan's shape or have
//! it compiled just in time.
//!
//! SAFETY, for this whole file: as in `hooks.rs`. A ceiling is forgotten when its level's memory is freed.

use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int};

use once_cell::sync::OnceCell;
use pgrx::pg_sys;

use super::root::Root;
use crate::pg::base::ffi;

/// What PostgreSQL adds to a kind of plan that is switched off.
const PROHIBITIVE_COST: f64 = 1e10;

/// The most that a level lets its statement's generic plan cost.
struct Ceiling {
    /// The statement's `PlannerGlobal`, which lives as long as the ceiling is listed.
    global: *mut pg_sys::PlannerGlobal,
    cost: f64,
}

static PREVIOUS: OnceCell<pg_sys::planner_hook_type> = OnceCell::new();

thread_local! {
    /// Those of the statements that are being planned.
    static CEILINGS: RefCell<Vec<Ceiling>> = const { RefCell::new(Vec::new()) };
    static WERE_PLANS_RESET: Cell<bool> = const { Cell::new(false) };
}

pub fn install() {
    PREVIOUS.get_or_init(|| unsafe { (&raw mut pg_sys::planner_hook).replace(Some(plan)) });
}

/// Whether the cache goes by costs, rather than by `plan_cache_mode`.
pub fn is_choosing() -> bool {
    unsafe { pg_sys::plan_cache_mode == pg_sys::PlanCacheMode::PLAN_CACHE_MODE_AUTO as c_int }
}

/// Has the statement planned for each set of values, if its generic plan turns out to cost more than this.
pub fn refuse_above(root: Root, cost: f64) {
    let global = root.get().glob;
    root.memory().on_reset(release, global);
    CEILINGS.with_borrow_mut(|ceilings| ceilings.push(Ceiling { global, cost }));
}

/// A ceiling that is still here was never applied. That happens to the statement whose planning loaded
/// the library, too late for the hook, so the connection's cached plans are made again, once.
fn release(global: *mut pg_sys::PlannerGlobal) {
    let is_unapplied = CEILINGS.try_with(|ceilings| {
        let mut ceilings = ceilings.borrow_mut();
        ceilings
            .extract_if(.., |left| left.global == global)
            .count()
            > 0
    });
    if is_unapplied == Ok(true) && !WERE_PLANS_RESET.replace(true) {
        // It only marks them, as an invalidation does.
        unsafe { ffi::ResetPlanCache() }
    }
}

unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    source: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    unsafe {
        let planner = PREVIOUS.get().copied().flatten();
        let statement =
            planner.unwrap_or(ffi::standard_planner)(query, source, options, parameters);
        let is_statements =
            |ceiling: &mut Ceiling| (*ceiling.global).finalrtable == (*statement).rtable;
        let lowest = CEILINGS.with_borrow_mut(|ceilings| {
            let own = ceilings.extract_if(.., is_statements);
            own.map(|ceiling| ceiling.cost).reduce(f64::min)
        });
        if let Some(ceiling) = lowest
            && let Some(top) = (*statement).planTree.as_mut()
            && top.total_cost > ceiling
        {
            top.total_cost += PROHIBITIVE_COST;
        }
        statement
    }
}
