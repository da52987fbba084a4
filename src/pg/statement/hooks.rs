//! The hooks around a whole statement: its planning and its run. Each calls both the hook that was
//! there before it and a [`Watcher`], which never hears of parallel workers or of our own statements.
//!
//! SAFETY, for this whole file: as in `hooks.rs`.

use std::ffi::{c_char, c_int, c_void};

use once_cell::sync::OnceCell;
use pgrx::pg_sys;
use pgrx::pg_sys::ScanDirection;

use super::planned_stmt::PlannedStmt;
use super::query::Query;
use super::query_desc::QueryDesc;
use crate::pg::base::{error_boundary, ffi};
use crate::pg::nodes::params::{Params, SourceText};

/// What the hooks call, in the order in which a statement meets them. Any of these may be its last.
pub trait StatementHooks {
    type Planning: Copy + 'static;
    type Starting: Copy + 'static;

    /// The planner has yet to change the query.
    fn before_planning<'a>(
        query: Query<'a>,
        text: SourceText<'a>,
        arguments: Params<'a>,
    ) -> Option<Self::Planning>;

    fn after_planning(planning: Self::Planning, plan: PlannedStmt);

    /// A plan is to be run, be it new or cached.
    fn before_start(run: QueryDesc) -> Option<Self::Starting>;

    fn after_start(starting: Self::Starting, run: QueryDesc);

    /// Gives whether to hear of the pause. A cursor is resumed for each fetch.
    fn before_run(run: QueryDesc) -> bool;

    fn after_run(run: QueryDesc, progress: FetchResult);

    /// A cancel or a timeout is being raised. This must not call PostgreSQL.
    fn on_cancel(run: QueryDesc);

    fn before_end(run: QueryDesc);
}

#[derive(Clone, Copy, PartialEq)]
pub enum FetchResult {
    /// It may have more rows.
    Partway,
    Exhausted,
    /// It will give some rows twice.
    Backward,
    /// It was asked for no rows, as when it does the writes and runs the triggers that were left.
    NoMovement,
}

struct Previous {
    planner: pg_sys::planner_hook_type,
    start: pg_sys::ExecutorStart_hook_type,
    run: pg_sys::ExecutorRun_hook_type,
    finish: pg_sys::ExecutorFinish_hook_type,
    end: pg_sys::ExecutorEnd_hook_type,
}

static PREVIOUS: OnceCell<Previous> = OnceCell::new();

/// Also has PostgreSQL tell statements' shapes apart, unless `compute_query_id` is off.
pub fn install<W: StatementHooks>() {
    PREVIOUS.get_or_init(|| unsafe {
        ffi::EnableQueryId();
        Previous {
            planner: (&raw mut pg_sys::planner_hook).replace(Some(plan::<W>)),
            start: (&raw mut pg_sys::ExecutorStart_hook).replace(Some(start::<W>)),
            run: (&raw mut pg_sys::ExecutorRun_hook).replace(Some(run::<W>)),
            finish: (&raw mut pg_sys::ExecutorFinish_hook).replace(Some(finish::<W>)),
            end: (&raw mut pg_sys::ExecutorEnd_hook).replace(Some(end::<W>)),
        }
    });
}

#[inline]
unsafe fn ours<T>(work: impl FnOnce() -> T) -> Option<T> {
    unsafe {
        let is_users = !error_boundary::is_entered()
            && pg_sys::ParallelWorkerNumber < 0
            && !pg_sys::creating_extension;
        is_users
            .then(|| error_boundary::in_planner_hook(work))
            .flatten()
    }
}

unsafe extern "C-unwind" fn plan<W: StatementHooks>(
    query: *mut pg_sys::Query,
    source: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    unsafe {
        let text = SourceText::new(source, (*query).stmt_location, (*query).stmt_len);
        let planning =
            ours(|| W::before_planning(Query::from_raw(query), text, Params::from_raw(parameters)));
        let next = PREVIOUS.get().and_then(|previous| previous.planner);
        let plan = next.unwrap_or(ffi::standard_planner)(query, source, options, parameters);
        if let Some(planning) = planning.flatten() {
            ours(|| W::after_planning(planning, PlannedStmt::from_raw(plan)));
        }
        plan
    }
}

unsafe extern "C-unwind" fn start<W: StatementHooks>(query: *mut pg_sys::QueryDesc, flags: c_int) {
    unsafe {
        let will_run = flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY == 0;
        let starting = ours(|| {
            will_run
                .then(|| W::before_start(QueryDesc::from_raw(query)))
                .flatten()
        });
        let next = PREVIOUS.get().and_then(|previous| previous.start);
        next.unwrap_or(ffi::standard_ExecutorStart)(query, flags);
        if let Some(starting) = starting.flatten() {
            ours(|| W::after_start(starting, QueryDesc::from_raw(query)));
        }
    }
}

unsafe extern "C-unwind" fn run<W: StatementHooks>(
    query: *mut pg_sys::QueryDesc,
    direction: ScanDirection::Type,
    count: u64,
    #[cfg(not(feature = "pg18"))] is_once: bool,
) {
    unsafe {
        let next = PREVIOUS.get().and_then(|previous| previous.run);
        let next = next.unwrap_or(ffi::standard_ExecutorRun);
        resumed::<W>(query, || {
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

unsafe extern "C-unwind" fn finish<W: StatementHooks>(query: *mut pg_sys::QueryDesc) {
    unsafe {
        let next = PREVIOUS.get().and_then(|previous| previous.finish);
        let work = || {
            next.unwrap_or(ffi::standard_ExecutorFinish)(query);
            FetchResult::NoMovement
        };
        if QueryDesc::from_raw(query).plan().writes() {
            resumed::<W>(query, work);
        } else {
            work();
        }
    }
}

unsafe extern "C-unwind" fn end<W: StatementHooks>(query: *mut pg_sys::QueryDesc) {
    unsafe {
        ours(|| W::before_end(QueryDesc::from_raw(query)));
        let next = PREVIOUS.get().and_then(|previous| previous.end);
        next.unwrap_or(ffi::standard_ExecutorEnd)(query);
    }
}

/// An error is seen as it is raised, by a context callback, and so is never caught. Whoever does catch
/// it takes the callback off PostgreSQL's stack.
#[inline]
unsafe fn resumed<W: StatementHooks>(
    query: *mut pg_sys::QueryDesc,
    work: impl FnOnce() -> FetchResult + Copy,
) {
    unsafe extern "C-unwind" fn on_message<W: StatementHooks>(query: *mut c_void) {
        if unsafe { ffi::geterrcode() } == pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED as c_int {
            // SAFETY: the callback is on the stack only while this query runs.
            let query = unsafe { QueryDesc::from_raw(query.cast()) };
            let _ = error_boundary::catch(|| W::on_cancel(query));
        }
    }
    unsafe {
        if ours(|| W::before_run(QueryDesc::from_raw(query))) != Some(true) {
            work();
            return;
        }
        let mut callback = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(on_message::<W>),
            arg: query.cast(),
        };
        pg_sys::error_context_stack = &raw mut callback;
        let progress = work();
        pg_sys::error_context_stack = callback.previous;
        ours(|| W::after_run(QueryDesc::from_raw(query), progress));
    }
}
