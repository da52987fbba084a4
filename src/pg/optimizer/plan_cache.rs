//! The plan cache, and a `planner_hook` that has it refuse a generic plan which costs more than a ceiling.

use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int};

use once_cell::sync::OnceCell;
use pgrx::pg_sys::{self, Oid, PlannerGlobal};

use super::hooks::PlannerHooks;
use super::plan_source::{CursorOptions, NO_TAG, PlanSource};
use super::root::Root;
use crate::pg::backend::{Dependency, Invalidation, transaction};
use crate::pg::base::error_boundary::in_hook;
use crate::pg::base::ffi;

static PREVIOUS: OnceCell<pg_sys::planner_hook_type> = OnceCell::new();

thread_local! {
    /// The cost ceilings of the statements that are being planned. Each is removed before its statement is freed.
    static CEILINGS: RefCell<Vec<(*mut PlannerGlobal, f64)>> = const { RefCell::new(Vec::new()) };
    /// Whether this transaction has made a plan that is to expire with it.
    static IS_EXPIRY_DUE: Cell<bool> = const { Cell::new(false) };
    /// The query string of the innermost planning. An error can leave an old one here, so it is only ever compared.
    static QUERY_STRING: Cell<*const c_char> = const { Cell::new(std::ptr::null()) };
}

pub fn install<P: PlannerHooks>() {
    // SAFETY: only the backend's own thread uses the hook variable.
    PREVIOUS.get_or_init(|| unsafe { (&raw mut pg_sys::planner_hook).replace(Some(plan::<P>)) });
}

/// Has each of the backend's cached plans made again before its next use.
pub fn invalidate_all() {
    // SAFETY: the function only marks the plans, as an invalidation message does at any time.
    unsafe { ffi::ResetPlanCache() }
}

/// Whether the plan cache is making the plan that a statement will run for any values of its parameters.
pub fn is_making_generic_plan(root: Root) -> bool {
    root.lacks_bound_params()
        && PlanSource::usage(QUERY_STRING.get()).is_some_and(|usage| usage.has_params)
}

/// Whether the plan cache is making another plan for a statement that has already run a cached one.
pub fn is_replanning() -> bool {
    PlanSource::usage(QUERY_STRING.get()).is_some_and(|usage| usage.has_run_cached_plan)
}

/// Keeps the plan cache from using the plan that is being made after this transaction. That is the only way to have a
/// statement without parameters planned again.
pub fn expire_with_transaction(root: Root) {
    /// The plan is said to depend on a function that does not exist.
    const NO_FUNCTION: Oid = Oid::from_u32(u32::MAX);
    // SAFETY: the dependency is added in the planner's memory.
    root.memory()
        .enter(|| unsafe { pg_sys::record_plan_function_dependency(root.raw(), NO_FUNCTION) });
    if let Invalidation::Row { cache, hash } = Dependency::Function(NO_FUNCTION).invalidation()
        && !IS_EXPIRY_DUE.replace(true)
    {
        transaction::at_end(move || {
            IS_EXPIRY_DUE.set(false);
            // SAFETY: invalidation callbacks only mark entries, and may be called at any time.
            unsafe { pg_sys::CallSyscacheCallbacks(cache, hash) }
        });
    }
}

/// Has the statement planned for each execution, if the generic plan that is being made costs more than `ceiling`. If
/// the finished plan does not pass through our hook, `on_missed` is called instead. It must not fail.
pub fn add_ceiling(root: Root, ceiling: f64, on_missed: fn()) {
    let global = root.get().glob;
    let release = |(global, on_missed): (_, fn())| {
        if take_lowest_ceiling(|other| other == global).is_some() {
            on_missed();
        }
    };
    root.memory().on_reset(release, (global, on_missed));
    CEILINGS.with_borrow_mut(|ceilings| ceilings.push((global, ceiling)));
}

/// Removes one statement's ceilings, and returns the lowest. The backend may be exiting, and have dropped them all.
fn take_lowest_ceiling(is_statement: impl Fn(*mut PlannerGlobal) -> bool) -> Option<f64> {
    let lowest = CEILINGS.try_with(|ceilings| {
        let mut ceilings = ceilings.borrow_mut();
        let taken = ceilings.extract_if(.., |&mut (global, _)| is_statement(global));
        taken.map(|(_, ceiling)| ceiling).reduce(f64::min)
    });
    lowest.ok()?
}

/// # Safety
/// Only PostgreSQL may call this, as `planner_hook`.
unsafe extern "C-unwind" fn plan<P: PlannerHooks>(
    query: *mut pg_sys::Query,
    source: *const c_char,
    options: c_int,
    params: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    let planner = PREVIOUS.get().copied().flatten();
    // SAFETY: this frame has nothing to drop if the planner fails, and a listed `PlannerGlobal` is still allocated.
    unsafe {
        let outer = QUERY_STRING.replace(source);
        let statement = planner.unwrap_or(ffi::standard_planner)(query, source, options, params);
        QUERY_STRING.set(outer);
        let ceiling = take_lowest_ceiling(|global| (*global).finalrtable == (*statement).rtable);
        if ceiling.is_some_and(|ceiling| (*(*statement).planTree).total_cost > ceiling) {
            let refuse = |source: PlanSource| {
                source.mark_learned_cost();
                source.force_custom_plans(NO_TAG)
            };
            in_hook(|| PlanSource::find(source).map(refuse));
        } else if CursorOptions(options).are_custom_plans_forced() {
            let is_over = || !P::keeps_custom_plans();
            in_hook(|| is_over().then(|| PlanSource::find(source).map(PlanSource::reset)));
        }
        statement
    }
}
