//! Telling whether a planning is for an EXPLAIN without ANALYZE, whose plan is shown and never run.
//!
//! Such an EXPLAIN runs with an entry of ours on the error context stack, which an error takes off again.

use std::ffi::{CStr, c_char, c_void};

use once_cell::sync::OnceCell;
use pgrx::pg_sys::{self, NodeTag};

use crate::pg::base::error_boundary::in_hook;
use crate::pg::base::ffi;
use crate::pg::base::list::items;

static PREVIOUS: OnceCell<pg_sys::ProcessUtility_hook_type> = OnceCell::new();

pub(super) fn install() {
    // SAFETY: hooks are installed while the library loads, and each calls the one that it replaces.
    PREVIOUS
        .get_or_init(|| unsafe { (&raw mut pg_sys::ProcessUtility_hook).replace(Some(utility)) });
}

/// The argument by which our entry is known.
fn marker() -> *mut c_void {
    (&raw const PREVIOUS).cast_mut().cast()
}

pub fn is_running() -> bool {
    // SAFETY: each entry of the stack lives in the frame of one of our callers.
    unsafe {
        let first = pg_sys::error_context_stack.as_ref();
        std::iter::successors(first, |entry| entry.previous.as_ref())
            .any(|entry| entry.arg == marker())
    }
}

/// # Safety
/// `explain` must be a parsed EXPLAIN.
unsafe fn has_analyze(explain: *const pg_sys::ExplainStmt) -> bool {
    // SAFETY: the options are `DefElem`s, and each value is cast to the struct that its tag names.
    unsafe {
        let options = items::<pg_sys::DefElem>((*explain).options);
        let analyze = options.filter(|&option| CStr::from_ptr((*option).defname) == c"analyze");
        analyze.last().is_some_and(|option| {
            let (value, mut is_on) = ((*option).arg, true);
            match value.as_ref().map(|value| value.type_) {
                Some(NodeTag::T_Integer) => is_on = (*value.cast::<pg_sys::Integer>()).ival != 0,
                Some(NodeTag::T_String) => {
                    pg_sys::parse_bool((*value.cast::<pg_sys::String>()).sval, &mut is_on);
                }
                _ => {}
            }
            is_on
        })
    }
}

/// # Safety
/// Only PostgreSQL may call this, as `ProcessUtility_hook`.
#[allow(clippy::too_many_arguments, reason = "the signature is PostgreSQL's")]
unsafe extern "C-unwind" fn utility(
    plan: *mut pg_sys::PlannedStmt,
    text: *const c_char,
    is_read_only: bool,
    context: pg_sys::ProcessUtilityContext::Type,
    params: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
    receiver: *mut pg_sys::DestReceiver,
    completion: *mut pg_sys::QueryCompletion,
) {
    extern "C-unwind" fn add_no_context(_marker: *mut c_void) {}
    let next = PREVIOUS.get().copied().flatten();
    let next = next.unwrap_or(ffi::standard_ProcessUtility);
    // SAFETY: this frame has nothing to drop, and the entry is on the stack only while the frame lasts.
    unsafe {
        let statement = (*plan).utilityStmt;
        let is_plain_explain = (*statement).type_ == NodeTag::T_ExplainStmt
            && in_hook(|| has_analyze(statement.cast())) == Some(false);
        let mut entry = pg_sys::ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(add_no_context),
            arg: marker(),
        };
        if is_plain_explain {
            pg_sys::error_context_stack = &raw mut entry;
        }
        next(
            plan,
            text,
            is_read_only,
            context,
            params,
            environment,
            receiver,
            completion,
        );
        if is_plain_explain {
            pg_sys::error_context_stack = entry.previous;
        }
    }
}
