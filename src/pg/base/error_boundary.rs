//! The ways in from PostgreSQL, and the way out for errors.
//!
//! There are two: a [`command`], which a user asked for, and a planner's [`hook`], in which we are a
//! guest. Wrappers that a guest may not use call [`require_command`].
//!
//! pgrx turns an error into a panic that keeps only some of its fields. So each way in also pushes
//! an error context callback, which copies the whole error as it is raised, to be raised again.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ffi::{CStr, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use monom_pipeline::error::{Cause, Error};
use pgrx::pg_sys::ErrorData;
use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use pgrx::{PgSqlErrorCode as Code, pg_sys};

use super::{ffi, report};

/// PL/pgSQL can raise an error again after it has caught others.
const REMEMBERED_ERRORS: usize = 8;

#[derive(Clone, Copy)]
struct Entered {
    callback: *mut pg_sys::ErrorContextCallback,
    is_planner: bool,
}

struct CopiedError {
    data: *mut ErrorData,
    memory: pg_sys::MemoryContext,
}

thread_local! {
    /// The innermost way in.
    static ENTERED: Cell<Entered> = const { Cell::new(Entered { callback: std::ptr::null_mut(), is_planner: false }) };
    /// Newest first.
    static COPIED_ERRORS: RefCell<VecDeque<CopiedError>> = const { RefCell::new(VecDeque::new()) };
}

/// Why some work did not end.
pub enum Failure {
    /// PostgreSQL raised an error, and its transaction or subtransaction must be rolled back.
    Server(Box<ErrorReportWithLevel>),
    /// We refused, or have a bug.
    Ours(Box<Error>),
}

#[derive(PartialEq)]
pub(in crate::pg) enum FailureKind {
    /// The same work would fail again.
    Permanent,
    /// Memory, stack or a lock was lacking.
    Transient,
    /// A cancel, a deadlock or a conflict with recovery.
    EndsTheStatement,
}

impl Failure {
    fn from_panic(payload: Box<dyn Any + Send>) -> Self {
        let payload = match payload.downcast::<Self>() {
            Ok(failure) => return *failure,
            Err(payload) => payload,
        };
        let message = match payload.downcast::<CaughtError>().map(|caught| *caught) {
            Ok(CaughtError::PostgresError(report) | CaughtError::ErrorReport(report)) => {
                return Self::Server(Box::new(report));
            }
            Ok(CaughtError::RustPanic { ereport, .. }) => ereport.message().to_owned(),
            Err(payload) => match payload.downcast::<String>() {
                Ok(message) => *message,
                Err(payload) => payload
                    .downcast_ref::<&str>()
                    .unwrap_or(&"unknown cause")
                    .to_string(),
            },
        };
        Self::Ours(Box::new(Error::new(
            Cause::Internal,
            format!("internal error in monom: {message}"),
        )))
    }

    /// The cause, in one sentence.
    pub fn message(&self) -> String {
        match self {
            Self::Server(report) => report.message().to_owned(),
            Self::Ours(error) => error.detail.as_ref().unwrap_or(&error.message).clone(),
        }
    }

    pub(in crate::pg) fn kind(&self) -> FailureKind {
        let Self::Server(report) = self else {
            return FailureKind::Permanent;
        };
        match report.sql_error_code() {
            Code::ERRCODE_QUERY_CANCELED
            | Code::ERRCODE_T_R_DEADLOCK_DETECTED
            | Code::ERRCODE_T_R_SERIALIZATION_FAILURE => FailureKind::EndsTheStatement,
            Code::ERRCODE_OUT_OF_MEMORY
            | Code::ERRCODE_LOCK_NOT_AVAILABLE
            | Code::ERRCODE_STATEMENT_TOO_COMPLEX => FailureKind::Transient,
            _ => FailureKind::Permanent,
        }
    }

    /// A failure of any other kind goes on.
    pub(in crate::pg) fn message_if_permanent(self) -> String {
        match self.kind() {
            FailureKind::Permanent => self.message(),
            FailureKind::Transient | FailureKind::EndsTheStatement => self.resume(),
        }
    }

    pub fn resume(self) -> ! {
        resume_unwind(Box::new(self))
    }

    fn into_error_data(self) -> *mut ErrorData {
        match self {
            Self::Server(report) => copy_of(&report).unwrap_or_else(|| report::rebuilt(&report)),
            Self::Ours(error) => report::error_data(&error),
        }
    }
}

/// Fails the enclosing command, subtransaction or transaction, which undoes its work.
pub fn raise(error: Error) -> ! {
    Failure::Ours(Box::new(error)).resume()
}

pub(in crate::pg) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(work)).map_err(Failure::from_panic)
}

/// Runs a closure when it goes out of scope, on an error too.
pub(in crate::pg) struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Whether any code of ours is among the callers.
pub(in crate::pg) fn is_entered() -> bool {
    !ENTERED.get().callback.is_null()
}

pub(in crate::pg) fn is_planning() -> bool {
    ENTERED.get().is_planner
}

/// Keeps the planner's path from changing roles, running SQL or users' code, beginning a
/// subtransaction, and waiting for locks.
#[track_caller]
pub(in crate::pg) fn require_command() {
    assert!(
        !is_planning(),
        "the planner's path tried what only a command may do"
    );
}

/// Runs something that a user asked for. Any failure is an error.
///
/// # Safety
/// No Rust frame between this and PostgreSQL may have anything to drop.
pub unsafe fn in_command<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    unsafe { enter(false, work).unwrap_or_else(|failure| throw(failure)) }
}

/// Runs our part of a planner's hook. An error of PostgreSQL's goes on unchanged. A failure of our
/// own is logged and gives `None`, and the caller must leave PostgreSQL's estimate standing.
///
/// # Safety
/// As for [`command`].
pub(in crate::pg) unsafe fn in_planner_hook<T>(work: impl FnOnce() -> T) -> Option<T> {
    // SAFETY: the caller's promise.
    unsafe {
        match enter(true, work) {
            Ok(result) => Some(result),
            Err(failure @ Failure::Server(_)) => throw(failure),
            Err(failure) => {
                in_command(move || {
                    report::log(&format!(
                        "monom left an estimate to PostgreSQL: {}",
                        failure.message()
                    ))
                });
                None
            }
        }
    }
}

#[inline]
unsafe fn enter<T>(is_planner: bool, work: impl FnOnce() -> T) -> Result<T, Failure> {
    // SAFETY: the callback is on PostgreSQL's stack of them only while this frame lasts.
    unsafe {
        let previous = pg_sys::error_context_stack;
        let mut pushed = pg_sys::ErrorContextCallback {
            previous,
            callback: Some(copy_error),
            arg: std::ptr::null_mut(),
        };
        let callback = &raw mut pushed;
        (*callback).arg = callback.cast();
        pg_sys::error_context_stack = callback;
        let outer = ENTERED.replace(Entered {
            callback,
            is_planner,
        });
        let result = catch(work);
        ENTERED.set(outer);
        pg_sys::error_context_stack = previous;
        result
    }
}

/// The copy has the context of the callers inside our way in, and raising it adds that of the rest.
unsafe fn throw(failure: Failure) -> ! {
    // SAFETY: nothing is left to drop when the error is thrown. Wording our own error can raise
    // another, which is then thrown in its place.
    unsafe {
        let error = catch(|| failure.into_error_data()).unwrap_or_else(Failure::into_error_data);
        ffi::ThrowErrorData(error);
    }
    unreachable!("an error does not return")
}

unsafe extern "C-unwind" fn copy_error(callback: *mut c_void) {
    if ENTERED.get().callback != callback.cast() {
        return;
    }
    // SAFETY: PostgreSQL calls this while it reports a message, which is when one can be copied.
    unsafe {
        let reporting = pg_sys::CurrentMemoryContext;
        let name = c"monom error".as_ptr();
        let memory =
            ffi::AllocSetContextCreateInternal(pg_sys::TopMemoryContext, name, 0, 1024, 8192);
        pg_sys::CurrentMemoryContext = memory;
        let data = ffi::CopyErrorData();
        pg_sys::CurrentMemoryContext = reporting;
        let unneeded = if (*data).elevel == pg_sys::PGERROR as i32 {
            COPIED_ERRORS.with_borrow_mut(|errors| {
                errors.push_front(CopiedError { data, memory });
                errors.remove(REMEMBERED_ERRORS).map(|oldest| oldest.memory)
            })
        } else {
            Some(memory)
        };
        if let Some(memory) = unneeded {
            ffi::MemoryContextDelete(memory);
        }
    }
}

fn copy_of(report: &ErrorReportWithLevel) -> Option<*mut ErrorData> {
    // SAFETY: a remembered copy's memory is still there.
    let is_same = |&data: &*mut ErrorData| unsafe {
        (*data).lineno as u32 == report.line_number()
            && !(*data).message.is_null()
            && CStr::from_ptr((*data).message).to_string_lossy() == report.message()
    };
    COPIED_ERRORS.with_borrow(|errors| errors.iter().map(|error| error.data).find(is_same))
}
