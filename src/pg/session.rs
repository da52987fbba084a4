//! State of the session that holds for the length of a closure.

use std::ffi::CString;
use std::panic::AssertUnwindSafe;

use pgrx::pg_sys::panic::{CaughtError, ErrorReportWithLevel};
use pgrx::{PgSqlErrorCode, PgTryBuilder, pg_sys};

use super::{Finally, Oid};

pub fn current_user() -> Oid {
    // SAFETY: reads the backend's state, as do the next few functions.
    unsafe { pg_sys::GetUserId() }
}

pub fn acts_as(role: Oid) -> bool {
    unsafe { pg_sys::has_privs_of_role(current_user(), role) }
}

/// Whether catalogs may be read and subtransactions begun.
pub fn may_load() -> bool {
    unsafe {
        pg_sys::IsTransactionState() && !pg_sys::IsInParallelMode() && !pg_sys::IsBinaryUpgrade
    }
}

/// Tells this database from every other, a restored copy too.
pub fn database_identity() -> (u64, u32) {
    unsafe { (pg_sys::GetSystemIdentifier(), pg_sys::MyDatabaseId.to_u32()) }
}

/// Raises PostgreSQL's error on a standby, in a read-only transaction and in a parallel query.
pub fn require_writable(function: &std::ffi::CStr) {
    // SAFETY: each only reads the name.
    unsafe {
        pg_sys::PreventCommandDuringRecovery(function.as_ptr());
        pg_sys::PreventCommandIfReadOnly(function.as_ptr());
        pg_sys::PreventCommandIfParallelMode(function.as_ptr());
    }
}

pub fn check_for_interrupts() {
    pgrx::check_for_interrupts!();
}

/// Runs `work` as `user`, who cannot change role or leave anything behind in the session, with
/// some settings changed. After an error, the transaction's abort restores both.
pub fn restricted<T>(user: Oid, settings: &[(&str, &str)], work: impl FnOnce() -> T) -> T {
    let (mut before, mut flags): (Oid, i32) = (Oid::INVALID, 0);
    // SAFETY: the calls are paired as ANALYZE pairs them.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&mut before, &mut flags);
        pg_sys::SetUserIdAndSecContext(user, flags | pg_sys::SECURITY_RESTRICTED_OPERATION as i32);
        let result: T = with_settings(settings, work);
        pg_sys::SetUserIdAndSecContext(before, flags);
        result
    }
}

pub fn with_settings<T>(settings: &[(&str, &str)], work: impl FnOnce() -> T) -> T {
    // SAFETY: the nesting level is opened and closed here; an abort closes it otherwise.
    unsafe {
        let level: i32 = pg_sys::NewGUCNestLevel();
        for (name, value) in settings {
            let [name, value] = [name, value].map(|text| CString::new(*text).unwrap_or_default());
            let (context, source) = (
                pg_sys::GucContext::PGC_USERSET,
                pg_sys::GucSource::PGC_S_SESSION,
            );
            pg_sys::set_config_option(
                name.as_ptr(),
                value.as_ptr(),
                context,
                source,
                pg_sys::GucAction::GUC_ACTION_SAVE,
                true,
                0,
                false,
            );
        }
        let result: T = work();
        pg_sys::AtEOXact_GUC(false, level);
        result
    }
}

/// Gives every read-only query in `work` the same snapshot, taken now.
pub fn on_one_snapshot<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: pushed and popped here; an abort pops it otherwise.
    unsafe {
        pg_sys::CommandCounterIncrement();
        pg_sys::PushCopiedSnapshot(pg_sys::GetTransactionSnapshot());
        let result: T = work();
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// Runs `work` in a memory context that is freed afterwards.
pub fn with_scratch_memory<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: the context is current only here. After an error it goes with its parent.
    unsafe {
        let parent: pg_sys::MemoryContext = pg_sys::CurrentMemoryContext;
        let own: pg_sys::MemoryContext =
            pg_sys::AllocSetContextCreateInternal(parent, c"monom".as_ptr(), 0, 8 << 10, 8 << 20);
        pg_sys::CurrentMemoryContext = own;
        let result: T = work();
        pg_sys::CurrentMemoryContext = parent;
        pg_sys::MemoryContextDelete(own);
        result
    }
}

/// Runs `work` in a subtransaction, and gives the message of an error in it. Errors that are not
/// about the work itself, such as a cancel, go on.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    use PgSqlErrorCode as Code;
    subtransaction(work, true).map_err(|caught| {
        let report: &ErrorReportWithLevel = report_of(&caught);
        match report.sql_error_code() {
            Code::ERRCODE_QUERY_CANCELED
            | Code::ERRCODE_OUT_OF_MEMORY
            | Code::ERRCODE_LOCK_NOT_AVAILABLE
            | Code::ERRCODE_STATEMENT_TOO_COMPLEX
            | Code::ERRCODE_T_R_DEADLOCK_DETECTED
            | Code::ERRCODE_T_R_SERIALIZATION_FAILURE => caught.rethrow(),
            _ => report.message().to_owned(),
        }
    })
}

pub(super) fn report_of(caught: &CaughtError) -> &ErrorReportWithLevel {
    let (CaughtError::PostgresError(report)
    | CaughtError::ErrorReport(report)
    | CaughtError::RustPanic {
        ereport: report, ..
    }) = caught;
    report
}

/// Fails the enclosing [`attempt`] or transaction with the error's cause, which undoes its work.
pub fn raise(error: &monom_pipeline::error::Error) -> ! {
    pgrx::error!("{}", error.detail.as_ref().unwrap_or(&error.message))
}

/// Runs `work` read-only, and then undoes even what that allows, such as writes to temporary tables.
pub fn without_effects<T>(work: impl FnOnce() -> T) -> T {
    let read_only = || {
        // SAFETY: the end of the subtransaction restores the flag.
        unsafe { pg_sys::XactReadOnly = true };
        work()
    };
    subtransaction(read_only, false).unwrap_or_else(|caught| caught.rethrow())
}

fn subtransaction<T>(work: impl FnOnce() -> T, commit: bool) -> Result<T, Box<CaughtError>> {
    // SAFETY: the sequence of a PL/pgSQL exception block.
    unsafe {
        let (context, owner) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = context;
        let result: Result<T, Box<CaughtError>> =
            PgTryBuilder::new(AssertUnwindSafe(|| Ok(work())))
                .catch_others(|caught| Err(Box::new(caught)))
                .execute();
        if commit && result.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (context, owner);
        result
    }
}

/// Runs `work` with threads of our own, which never see a signal and are gone afterwards, and keeps
/// candle from starting any.
pub fn with_workers<T>(
    count: usize,
    work: impl FnOnce(&monom_pipeline::context::Workers) -> monom_pipeline::error::Result<T>,
) -> monom_pipeline::error::Result<T> {
    let before =
        ["RAYON_NUM_THREADS", "CANDLE_NUM_THREADS"].map(|name| (name, std::env::var_os(name)));
    // SAFETY: the environment changes only while this is the process's one thread: the workers
    // start after it is set and are dropped before `_restore`. They inherit the blocked mask.
    unsafe {
        before
            .iter()
            .for_each(|(name, _)| std::env::set_var(name, "1"));
        let _restore = Finally(|| {
            for (name, value) in &before {
                value.as_ref().map_or_else(
                    || std::env::remove_var(name),
                    |value| std::env::set_var(name, value),
                );
            }
            // Training's freed memory would otherwise stay with the connection.
            #[cfg(target_env = "gnu")]
            libc::malloc_trim(0);
        });
        let (mut all, mut mask): (libc::sigset_t, libc::sigset_t) =
            (std::mem::zeroed(), std::mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_BLOCK, &all, &mut mask);
        let workers = monom_pipeline::context::Workers::new(count);
        libc::pthread_sigmask(libc::SIG_SETMASK, &mask, std::ptr::null_mut());
        work(&workers?)
    }
}
