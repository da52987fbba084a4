//! The hooks around a statement's planning and execution. Each calls the hook that it replaced, and tells a
//! [`StatementHooks`] of users' statements: not of parallel workers', extension scripts' or monom's own.
//!
//! The next hook is called outside any guard of ours, so its errors jump over these frames, which have nothing to drop.

use std::ffi::{c_char, c_int, c_void};
use std::marker::PhantomData;
use std::time::Duration;

use once_cell::sync::OnceCell;
use pgrx::pg_sys::ScanDirection;
use pgrx::{PgSqlErrorCode, pg_sys};

use super::fast_path::{self, Ending};
use super::planned_stmt::PlannedStmt;
use super::planner_call::PlannerCall;
use super::query_desc::{QueryDesc, QueryDescId, StartedQuery};
use super::{own_routines, plain_explain, worker_time};
use crate::pg::backend::session;
use crate::pg::base::{error_boundary, ffi};

/// The events of a statement, in order. After an error, no further one is reported.
pub trait StatementHooks {
    type Planning: Copy + 'static;
    type Starting: Copy + 'static;

    /// Whether statements are to be reported at all. This must not call PostgreSQL.
    fn is_on() -> bool;

    /// The query is rewritten, and the planner has yet to change it. Returning `None` skips `after_planning`.
    fn before_planning(call: PlannerCall) -> Option<Self::Planning>;

    fn planning_mode(planning: &Self::Planning) -> PlanningMode;

    /// Returns the plan to use. `call` is given if the mode `keeps_query`.
    fn after_planning<'a>(
        planning: Self::Planning,
        call: Option<PlannerCall<'a>>,
        plan: PlannedStmt<'a>,
    ) -> PlannedStmt<'a>;

    /// A new or a cached plan is about to be executed. Returning `None` skips `after_start`.
    fn before_start(query: QueryDesc) -> Option<Self::Starting>;

    fn after_start(starting: Self::Starting, query: StartedQuery);

    /// Called for each fetch. Returns whether to report how the fetch ends, by `after_run` or `on_interruption`.
    fn before_run(id: QueryDescId) -> bool;

    fn after_run(id: QueryDescId, result: FetchResult);

    /// An error that a better plan might have avoided is being raised. This must not call PostgreSQL.
    fn on_interruption(id: QueryDescId, interruption: Interruption);

    fn before_end(query: StartedQuery);

    /// An execution on the [`fast_path`] is about to end, and was slow. No other event was reported for it.
    fn before_slow_end(query: StartedQuery, planning: Duration, spent: Duration);
}

/// How a statement's first plan is to be made.
#[derive(Clone, Copy)]
pub struct PlanningMode {
    pub bypasses_planner_hooks: bool,
    /// Whether to plan without the parameters' values.
    pub ignores_params: bool,
    /// Whether `after_planning` needs the query as it was before planning, which takes a copy.
    pub keeps_query: bool,
}

/// How a call of `ExecutorRun` or `ExecutorFinish` ended.
#[derive(Clone, Copy, PartialEq)]
pub enum FetchResult {
    /// The plan may have more rows.
    Partway,
    Exhausted,
    /// The cursor moved back, so the plan may return some rows twice.
    Backward,
    /// No rows were asked for, as when `ExecutorFinish` does the remaining writes and runs triggers.
    NoMovement,
}

/// What has ended an execution early.
#[derive(Clone, Copy, PartialEq)]
pub enum Interruption {
    /// A cancel or a timeout.
    Cancel,
    /// It ran out of memory or disk, or passed a limit such as `temp_file_limit`.
    OutOfResources,
}

struct PreviousHooks {
    planner: pg_sys::planner_hook_type,
    start: pg_sys::ExecutorStart_hook_type,
    run: pg_sys::ExecutorRun_hook_type,
    finish: pg_sys::ExecutorFinish_hook_type,
    end: pg_sys::ExecutorEnd_hook_type,
}

static PREVIOUS: OnceCell<PreviousHooks> = OnceCell::new();

/// Installs the hooks, and has PostgreSQL compute query IDs unless `compute_query_id` is off.
pub fn install<H: StatementHooks>() {
    own_routines::install();
    plain_explain::install();
    // SAFETY: hooks are installed while the library loads, and each calls the one that it replaces.
    PREVIOUS.get_or_init(|| unsafe {
        ffi::EnableQueryId();
        PreviousHooks {
            planner: (&raw mut pg_sys::planner_hook).replace(Some(plan::<H>)),
            start: (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start::<H>)),
            run: (&raw mut pg_sys::ExecutorRun_hook).replace(Some(run::<H>)),
            finish: (&raw mut pg_sys::ExecutorFinish_hook).replace(Some(finish::<H>)),
            end: (&raw mut pg_sys::ExecutorEnd_hook).replace(Some(end::<H>)),
        }
    });
}

#[inline]
fn is_users() -> bool {
    // SAFETY: only the backend's own thread sets these.
    let is_internal = unsafe { pg_sys::ParallelWorkerNumber >= 0 || pg_sys::creating_extension };
    !(is_internal || error_boundary::is_entered() || own_routines::are_running())
}

/// Reports an event if the statement is a user's. Returns `None` if it is not, or if `event` fails.
///
/// # Safety
/// No Rust frame between this and PostgreSQL may have anything to drop.
#[inline(never)]
unsafe fn notify<T>(event: impl FnOnce() -> T) -> Option<T> {
    if !is_users() {
        return None;
    }
    // SAFETY: the caller's promise.
    unsafe { error_boundary::in_hook(event) }
}

unsafe extern "C-unwind" fn plan<H: StatementHooks>(
    query: *mut pg_sys::Query,
    source: *const c_char,
    options: c_int,
    params: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    let call = PlannerCall {
        planner: PREVIOUS.get().and_then(|previous| previous.planner),
        query,
        source,
        options,
        params,
        lifetime: PhantomData,
    };
    // SAFETY: this frame has nothing to drop.
    unsafe {
        let planned = (is_users() && H::is_on()).then(|| fast_path::plan(call, || call.plan(true)));
        planned
            .flatten()
            .unwrap_or_else(|| report_planning::<H>(call))
    }
}

/// # Safety
/// No Rust frame between this and PostgreSQL may have anything to drop.
#[inline(never)]
unsafe fn report_planning<H: StatementHooks>(call: PlannerCall) -> *mut pg_sys::PlannedStmt {
    let begin = || {
        let planning = H::before_planning(call)?;
        let mode = H::planning_mode(&planning);
        Some((planning, mode, mode.keeps_query.then(|| call.copied())))
    };
    // SAFETY: the arguments and the plans outlive this call, and no event can keep its wrappers.
    unsafe {
        let Some((planning, mode, copy)) = notify(begin).flatten() else {
            return call.plan(false);
        };
        let call = if mode.ignores_params {
            call.without_params()
        } else {
            call
        };
        let plan = call.plan(mode.bypasses_planner_hooks);
        notify(|| H::after_planning(planning, copy, PlannedStmt::from_raw(plan)).raw())
            .unwrap_or(plan)
    }
}

unsafe extern "C-unwind" fn start<H: StatementHooks>(query: *mut pg_sys::QueryDesc, flags: c_int) {
    let next = PREVIOUS.get().and_then(|previous| previous.start);
    // SAFETY: the arguments are passed on as they came.
    let next = || unsafe { next.unwrap_or(ffi::standard_ExecutorStart)(query, flags) };
    // SAFETY: the `QueryDesc` outlives this call, and this frame has nothing to drop.
    unsafe {
        let desc = QueryDesc::from_raw(query);
        fast_path::forget(desc.id());
        if flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY != 0 || !is_users() || !H::is_on() {
            next();
        } else if !fast_path::start(desc.id(), desc.plan(), next) {
            report_start::<H>(query, next);
        }
    }
}

/// # Safety
/// `next` must start the query, and no Rust frame between this and PostgreSQL may have anything to drop.
#[inline(never)]
unsafe fn report_start<H: StatementHooks>(query: *mut pg_sys::QueryDesc, next: impl FnOnce()) {
    // SAFETY: the caller's promise.
    unsafe {
        let starting = notify(|| H::before_start(QueryDesc::from_raw(query)));
        next();
        if let Some(starting) = starting.flatten() {
            notify(|| H::after_start(starting, StartedQuery::from_raw(query)));
        }
    }
}

unsafe extern "C-unwind" fn run<H: StatementHooks>(
    query: *mut pg_sys::QueryDesc,
    direction: ScanDirection::Type,
    count: u64,
    #[cfg(not(feature = "pg18"))] is_once: bool,
) {
    let next = PREVIOUS.get().and_then(|previous| previous.run);
    let next = next.unwrap_or(ffi::standard_ExecutorRun);
    // SAFETY: the arguments are passed on as they came, and a query that runs has its `EState`.
    unsafe {
        fetch::<H>(query, || {
            #[cfg(not(feature = "pg18"))]
            next(query, direction, count, is_once);
            #[cfg(feature = "pg18")]
            next(query, direction, count);
            let is_exhausted = count == 0 || (*(*query).estate).es_processed < count;
            match direction {
                ScanDirection::ForwardScanDirection if is_exhausted => FetchResult::Exhausted,
                ScanDirection::ForwardScanDirection => FetchResult::Partway,
                ScanDirection::BackwardScanDirection => FetchResult::Backward,
                _ => FetchResult::NoMovement,
            }
        });
    }
}

unsafe extern "C-unwind" fn finish<H: StatementHooks>(query: *mut pg_sys::QueryDesc) {
    let next = PREVIOUS.get().and_then(|previous| previous.finish);
    let next = next.unwrap_or(ffi::standard_ExecutorFinish);
    // SAFETY: the `QueryDesc` outlives this call, and is passed on as it came.
    unsafe {
        if !QueryDesc::from_raw(query).plan().writes() {
            return next(query);
        }
        fetch::<H>(query, || {
            next(query);
            FetchResult::NoMovement
        });
    }
}

unsafe extern "C-unwind" fn end<H: StatementHooks>(query: *mut pg_sys::QueryDesc) {
    let next = PREVIOUS.get().and_then(|previous| previous.end);
    // SAFETY: only a started query is ended, and the event is over before that happens.
    unsafe {
        let started = StartedQuery::from_raw(query);
        match fast_path::end(started.desc().id()) {
            Ending::Counted => None,
            Ending::Slow { planning, spent } => {
                notify(|| H::before_slow_end(started, planning, spent))
            }
            Ending::NotOnThisPath if session::is_parallel_worker() => {
                // Only the outermost execution of a worker is its part of the leader's plan.
                let is_outermost = (*(*query).dest).mydest == pg_sys::CommandDest::DestTupleQueue;
                is_outermost.then(worker_time::report)
            }
            Ending::NotOnThisPath => notify(|| H::before_end(started)),
        };
        next.unwrap_or(ffi::standard_ExecutorEnd)(query);
    }
}

/// # Safety
/// No Rust frame between this and PostgreSQL may have anything to drop.
#[inline]
unsafe fn fetch<H: StatementHooks>(
    query: *mut pg_sys::QueryDesc,
    fetch: impl FnOnce() -> FetchResult + Copy,
) {
    if !fast_path::run(QueryDescId(query.addr()), || _ = fetch()) {
        // SAFETY: the caller's promise.
        unsafe { report_fetch::<H>(query, fetch) }
    }
}

/// Runs `fetch` between its events. An interruption is seen as it is raised, by an error context callback, so no error is
/// caught here. Whoever does catch it takes the callback off PostgreSQL's stack.
///
/// # Safety
/// No Rust frame between this and PostgreSQL may have anything to drop.
#[inline(never)]
unsafe fn report_fetch<H: StatementHooks>(
    query: *mut pg_sys::QueryDesc,
    fetch: impl FnOnce() -> FetchResult + Copy,
) {
    extern "C-unwind" fn on_message<H: StatementHooks>(query: *mut c_void) {
        // SAFETY: a context callback runs while a message is being reported.
        let code = unsafe { ffi::geterrcode() };
        // The low twelve bits of a code are its class, as in `ERRCODE_TO_CATEGORY`.
        let is_in_class = |class: PgSqlErrorCode| code & 0xfff == class as c_int;
        let interruption = if code == PgSqlErrorCode::ERRCODE_QUERY_CANCELED as c_int {
            Interruption::Cancel
        } else if is_in_class(PgSqlErrorCode::ERRCODE_INSUFFICIENT_RESOURCES)
            || is_in_class(PgSqlErrorCode::ERRCODE_PROGRAM_LIMIT_EXCEEDED)
        {
            Interruption::OutOfResources
        } else {
            return;
        };
        let _ =
            error_boundary::catch(|| H::on_interruption(QueryDescId(query.addr()), interruption));
    }
    let id = QueryDescId(query.addr());
    // SAFETY: the caller's promise. The callback is on PostgreSQL's stack only while this frame lasts.
    unsafe {
        if notify(|| H::before_run(id)) != Some(true) {
            fetch();
            return;
        }
        let mut callback = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(on_message::<H>),
            arg: query.cast(),
        };
        pg_sys::error_context_stack = &raw mut callback;
        let result = fetch();
        pg_sys::error_context_stack = callback.previous;
        notify(|| H::after_run(id, result));
    }
}
