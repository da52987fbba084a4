//! The boundary that every call from PostgreSQL into monom crosses, and that errors cross on the way back.
//!
//! A call enters through [`in_command`] if a user asked for it, or through [`in_hook`] if it happens inside
//! someone else's query. Wrappers that a planner hook must not use call [`require_command`].
//!
//! pgrx turns a PostgreSQL error into a panic that keeps only some of its fields. So each boundary also pushes an
//! error context callback, which copies the whole error as it is raised. The boundary then rethrows the copy.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::ffi::{CStr, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::null_mut;

use monom_pipeline::error::{Cause, Error};
use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use pgrx::pg_sys::{self, ErrorContextCallback, ErrorData, TopMemoryContext};

use super::{ffi, report};

/// How many copies of errors are kept. One is not enough, as PL/pgSQL can rethrow an error after catching others.
const MAX_COPIED_ERRORS: usize = 8;

#[derive(Clone, Copy)]
struct Boundary {
    callback: *mut ErrorContextCallback,
    is_in_hook: bool,
}

thread_local! {
    /// The innermost boundary. Outside all of them its callback is null.
    static INNERMOST: Cell<Boundary> = const { Cell::new(Boundary { callback: null_mut(), is_in_hook: false }) };
    /// The latest errors that were raised inside a boundary, newest first. Each has its own memory context.
    static COPIED_ERRORS: RefCell<VecDeque<*mut ErrorData>> = const { RefCell::new(VecDeque::new()) };
}

/// An error or a panic that [`catch`] has caught.
pub enum Failure {
    /// PostgreSQL raised an error, and its transaction or subtransaction must be rolled back.
    Server(Box<ErrorReportWithLevel>),
    /// monom called [`raise`], or panicked.
    Ours(Box<Error>),
}

#[derive(PartialEq)]
pub(in crate::pg) enum FailureKind {
    /// The same work would fail again.
    Permanent,
    /// Memory, stack or a lock was not available.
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
            Err(payload) => {
                let text = payload.downcast_ref::<String>().map(String::as_str);
                let text = text.or(payload.downcast_ref::<&str>().copied());
                text.unwrap_or("unknown cause").to_owned()
            }
        };
        let message = format!("internal error in monom: {message}");
        Self::Ours(Box::new(Error::new(Cause::Internal, message)))
    }

    /// Returns the cause in one sentence. For an error of ours that is the detail, if it has one.
    pub fn message(&self) -> String {
        match self {
            Self::Server(report) => report.message().to_owned(),
            Self::Ours(error) => error.detail.as_ref().unwrap_or(&error.message).clone(),
        }
    }

    /// Like [`Self::message`], with the message before the detail.
    pub fn full_message(&self) -> String {
        match self {
            Self::Ours(error) if error.detail.is_some() => {
                format!("{}. {}", error.message, self.message())
            }
            _ => self.message(),
        }
    }

    /// Whether the work was cancelled, or met another process's lock.
    pub fn is_interruption(&self) -> bool {
        match self {
            Self::Ours(error) => error.cause == Cause::Locked,
            Self::Server(report) => {
                self.kind() == FailureKind::EndsTheStatement
                    || report.sql_error_code() == Code::ERRCODE_LOCK_NOT_AVAILABLE
            }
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

    /// Returns the message of a permanent failure, and rethrows any other.
    pub(in crate::pg) fn message_if_permanent(self) -> String {
        match self.kind() {
            FailureKind::Permanent => self.message(),
            FailureKind::Transient | FailureKind::EndsTheStatement => self.resume(),
        }
    }

    /// Continues to unwind, to the next [`catch`] or boundary.
    pub fn resume(self) -> ! {
        resume_unwind(Box::new(self))
    }

    fn into_error_data(self) -> ErrorData {
        match self {
            Self::Server(error) => find_copy(&error).unwrap_or_else(|| report::from_pgrx(&error)),
            Self::Ours(error) => report::from_our_error(&error),
        }
    }
}

/// Like [`catch`], for work whose errors the user must never see: even `exit_on_error` does not end the session.
pub(in crate::pg) fn catch_own_errors<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    // SAFETY: only this thread changes settings.
    unsafe {
        let exits = (&raw mut pg_sys::ExitOnAnyError).replace(false);
        let _restore = Finally(|| pg_sys::ExitOnAnyError = exits);
        catch(work)
    }
}

/// Runs `work` with notices and warnings off, for both the client and the log.
pub(in crate::pg) fn quietly<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: settings change only on this thread, and these are restored after an error too.
    unsafe {
        let levels = (pg_sys::client_min_messages, pg_sys::log_min_messages);
        let _restore = Finally(|| (pg_sys::client_min_messages, pg_sys::log_min_messages) = levels);
        pg_sys::client_min_messages = levels.0.max(pg_sys::PGERROR as i32);
        pg_sys::log_min_messages = levels.1.max(pg_sys::PGERROR as i32);
        work()
    }
}

/// Raises an error of ours. It fails the enclosing command, subtransaction or transaction, which undoes its work.
pub fn raise(error: Error) -> ! {
    Failure::Ours(Box::new(error)).resume()
}

/// Catches any error or panic in `work`. After a PostgreSQL error the caller must roll back, clean up or rethrow.
pub(in crate::pg) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(work)).map_err(Failure::from_panic)
}

/// Runs a closure when it goes out of scope, on an error too, like `PG_FINALLY`.
pub(in crate::pg) struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Whether any boundary is on the call stack.
pub(in crate::pg) fn is_entered() -> bool {
    !INNERMOST.get().callback.is_null()
}

/// Whether the innermost boundary is [`in_hook`].
pub(in crate::pg) fn is_in_hook() -> bool {
    INNERMOST.get().is_in_hook
}

/// Panics in a planner hook, which must not change role, run SQL or user code, begin a subtransaction or await a lock.
#[track_caller]
pub(in crate::pg) fn require_command() {
    if is_in_hook() {
        panic!("a planner hook tried what only a command may do");
    }
}

/// Runs something that a user asked for, and throws any failure as a PostgreSQL error.
///
/// # Safety
/// No Rust frame between this call and PostgreSQL may have anything to drop, since an error jumps over them.
pub unsafe fn in_command<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: neither this frame nor, by the caller's promise, an outer one has anything to drop.
    enter(false, work).unwrap_or_else(|failure| unsafe { throw(failure) })
}

/// Runs monom's part of a planner hook, and rethrows a PostgreSQL error unchanged. A failure of our own is logged and
/// returns `None`, and the caller must then keep PostgreSQL's estimate.
///
/// # Safety
/// No Rust frame between this call and PostgreSQL may have anything to drop, since an error jumps over them.
pub(in crate::pg) unsafe fn in_hook<T>(work: impl FnOnce() -> T) -> Option<T> {
    const FALLBACK: &str = "monom left an estimate to PostgreSQL";
    match enter(true, work) {
        Ok(result) => return Some(result),
        // SAFETY: `throw` consumes the failure, which is all that this frame owns.
        Err(failure @ Failure::Server(_)) => unsafe { throw(failure) },
        // SAFETY: the failure moves into the closure, so this frame has nothing to drop if logging fails.
        Err(failure) => unsafe {
            in_command(move || report::log(&format!("{FALLBACK}: {}", failure.message())))
        },
    }
    None
}

/// Runs `work` inside a new boundary, with [`copy_error`] on the error context stack.
#[inline]
fn enter<T>(is_in_hook: bool, work: impl FnOnce() -> T) -> Result<T, Failure> {
    // SAFETY: the callback is popped before this frame ends, since `catch` always returns.
    unsafe {
        let mut pushed = ErrorContextCallback {
            previous: pg_sys::error_context_stack,
            callback: Some(copy_error),
            arg: null_mut(),
        };
        let callback = &raw mut pushed;
        (*callback).arg = callback.cast();
        pg_sys::error_context_stack = callback;
        let outer = INNERMOST.replace(Boundary {
            callback,
            is_in_hook,
        });
        let result = catch(work);
        INNERMOST.set(outer);
        pg_sys::error_context_stack = (*callback).previous;
        result
    }
}

/// Throws a failure as a PostgreSQL error. A copied error has the context lines from inside the boundary, and
/// throwing adds those from outside.
///
/// # Safety
/// No Rust frame between this call and PostgreSQL may have anything to drop.
unsafe fn throw(failure: Failure) -> ! {
    // Converting our message to the database's encoding can raise another error, which is thrown instead.
    let mut error = catch(|| failure.into_error_data()).unwrap_or_else(Failure::into_error_data);
    // SAFETY: the failure has been consumed, and PostgreSQL copies the data before it jumps.
    unsafe { ffi::ThrowErrorData(&mut error) };
    unreachable!("an error does not return")
}

/// An error context callback that saves the error being raised in [`COPIED_ERRORS`], for the innermost boundary only.
///
/// # Safety
/// PostgreSQL must be in the middle of reporting a message.
unsafe extern "C-unwind" fn copy_error(callback: *mut c_void) {
    if INNERMOST.get().callback != callback.cast() {
        return;
    }
    let name = c"monom error".as_ptr();
    // SAFETY: a message can be copied while it is reported. Only a context that is not in the queue is deleted.
    unsafe {
        let memory = ffi::AllocSetContextCreateInternal(TopMemoryContext, name, 0, 1024, 8192);
        let outer = (&raw mut pg_sys::CurrentMemoryContext).replace(memory);
        let data = ffi::CopyErrorData();
        pg_sys::CurrentMemoryContext = outer;
        if (*data).elevel != pg_sys::PGERROR as i32 {
            return ffi::MemoryContextDelete(memory);
        }
        COPIED_ERRORS.with_borrow_mut(|errors| errors.push_front(data));
        if let Some(oldest) = COPIED_ERRORS.with_borrow_mut(|all| all.remove(MAX_COPIED_ERRORS)) {
            // `CopyErrorData` records in `assoc_context` the context that it copied into.
            ffi::MemoryContextDelete((*oldest).assoc_context);
        }
    }
}

/// Finds the full copy of an error that pgrx caught, by its message and source line.
fn find_copy(report: &ErrorReportWithLevel) -> Option<ErrorData> {
    // SAFETY: a copy's memory is freed only when it leaves the queue.
    let if_same = |&copy: &*mut ErrorData| unsafe {
        let copy = *copy;
        let is_same = copy.lineno as u32 == report.line_number()
            && !copy.message.is_null()
            && CStr::from_ptr(copy.message).to_string_lossy() == report.message();
        is_same.then_some(copy)
    };
    COPIED_ERRORS.with_borrow(|errors| errors.iter().find_map(if_same))
}
