//! The hooks around a whole statement: its planning and its run. Each calls both the hook that was
//! there before it and a [`Watcher`], which never hears of parallel workers or of our own statements.
//!
//! SAFETY, for this whole file: as in `hooks.rs`.

use std::ffi::{c_char, c_int, c_void};

use once_cell::sync::OnceCell;
use pgrx::pg_sys;
use pgrx::pg_sys::{QueryDesc, ScanDirection};

use super::planned_stmt::FinishedPlan;
use super::query::Query;
use super::query_desc::Run;
use crate::pg::base::{error_boundary, ffi};
use crate::pg::nodes::params::{Arguments, SourceText};

/// What the hooks call, in the order in which a statement meets them. Any of these may be its last.
pub trait Watcher {
    type Planning: Copy;
    type Starting: Copy;

    /// The planner has yet to change the query.
    fn planning(query: Query, text: SourceText, arguments: Arguments) -> Option<Self::Planning>;

    fn planned(planning: Self::Planning, plan: FinishedPlan);

    /// A plan is to be run, be it new or cached.
    fn starting(run: Run) -> Option<Self::Starting>;

    fn started(starting: Self::Starting, run: Run);

    /// Gives whether to hear of the pause. A cursor is resumed for each fetch.
    fn resumed(run: Run) -> bool;

    fn paused(run: Run, progress: Progress);

    /// A cancel or a timeout is being raised. This must not call PostgreSQL.
    fn cancelled(run: Run);

    fn ending(run: Run);
}

#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    /// It may have more rows.
    Partway,
    GaveLastRow,
    /// It will give some rows twice.
    WentBack,
    /// It was asked for no rows, as when it does the writes and runs the triggers that were left.
    Unchanged,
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
pub fn install<W: Watcher>() {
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
        is_users.then(|| error_boundary::hook(work)).flatten()
    }
}

unsafe extern "C-unwind" fn plan<W: Watcher>(
    query: *mut pg_sys::Query,
    source: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    unsafe {
        let text = SourceText::new(source, (*query).stmt_location, (*query).stmt_len);
        let planning = ours(|| W::planning(Query(query), text, Arguments(parameters)));
        let next = PREVIOUS.get().and_then(|previous| previous.planner);
        let plan = next.unwrap_or(ffi::standard_planner)(query, source, options, parameters);
        if let Some(planning) = planning.flatten() {
            ours(|| W::planned(planning, FinishedPlan(plan)));
        }
        plan
    }
}

unsafe extern "C-unwind" fn start<W: Watcher>(query: *mut QueryDesc, flags: c_int) {
    unsafe {
        let will_run = flags as u32 & pg_sys::EXEC_FLAG_EXPLAIN_ONLY == 0;
        let starting = ours(|| will_run.then(|| W::starting(Run(query))).flatten());
        let next = PREVIOUS.get().and_then(|previous| previous.start);
        next.unwrap_or(ffi::standard_ExecutorStart)(query, flags);
        if let Some(starting) = starting.flatten() {
            ours(|| W::started(starting, Run(query)));
        }
    }
}

unsafe extern "C-unwind" fn run<W: Watcher>(
    query: *mut QueryDesc,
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
                ScanDirection::ForwardScanDirection if is_exhausted => Progress::GaveLastRow,
                ScanDirection::ForwardScanDirection => Progress::Partway,
                ScanDirection::BackwardScanDirection => Progress::WentBack,
                _ => Progress::Unchanged,
            }
        });
    }
}

unsafe extern "C-unwind" fn finish<W: Watcher>(query: *mut QueryDesc) {
    unsafe {
        let next = PREVIOUS.get().and_then(|previous| previous.finish);
        let work = || {
            next.unwrap_or(ffi::standard_ExecutorFinish)(query);
            Progress::Unchanged
        };
        if Run(query).plan().writes() {
            resumed::<W>(query, work);
        } else {
            work();
        }
    }
}

unsafe extern "C-unwind" fn end<W: Watcher>(query: *mut QueryDesc) {
    unsafe {
        ours(|| W::ending(Run(query)));
        let next = PREVIOUS.get().and_then(|previous| previous.end);
        next.unwrap_or(ffi::standard_ExecutorEnd)(query);
    }
}

/// An error is seen as it is raised, by a context callback, and so is never caught. Whoever does catch
/// it takes the callback off PostgreSQL's stack.
#[inline]
unsafe fn resumed<W: Watcher>(query: *mut QueryDesc, work: impl FnOnce() -> Progress + Copy) {
    unsafe extern "C-unwind" fn on_message<W: Watcher>(query: *mut c_void) {
        if unsafe { ffi::geterrcode() } == pgrx::PgSqlErrorCode::ERRCODE_QUERY_CANCELED as c_int {
            let _ = error_boundary::catch(|| W::cancelled(Run(query.cast())));
        }
    }
    unsafe {
        if ours(|| W::resumed(Run(query))) != Some(true) {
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
        ours(|| W::paused(Run(query), progress));
    }
}
