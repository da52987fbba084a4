//! Work that may fail, or be undone, without ending the user's transaction.

use pgrx::{PgSqlErrorCode as Code, pg_sys};

use super::guard::{self, Failure};
use super::session;

/// Runs `work` in a subtransaction, and gives the message of an error in it. Errors that are not
/// about the work itself, such as a cancel or a lack of memory, go on. Needs [`super::session::may_load`].
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    subtransaction(work, Ending::Commit).map_err(|failure| match kind_of(&failure) {
        FailureKind::OfTheWork => failure.message(),
        FailureKind::Passing | FailureKind::EndsTheStatement => failure.resume(),
    })
}

/// Runs work on values that the query itself may never meet, and so gives `None` even if it runs out of
/// stack or memory. Needs [`super::session::may_load`].
pub fn try_out<T>(work: impl FnOnce() -> T) -> Option<T> {
    match subtransaction(work, Ending::Commit) {
        Ok(result) => Some(result),
        Err(failure) => match kind_of(&failure) {
            FailureKind::OfTheWork | FailureKind::Passing => None,
            FailureKind::EndsTheStatement => failure.resume(),
        },
    }
}

/// Runs work that a query can do without, and that may be tried again. `None` if it fails, or if no
/// subtransaction can begin just now.
pub fn if_possible<T>(work: impl FnOnce() -> T) -> Option<T> {
    session::may_load().then_some(())?;
    match session::with_scratch_memory(|| subtransaction(work, Ending::Commit)) {
        Ok(result) => Some(result),
        Err(failure) => match kind_of(&failure) {
            FailureKind::OfTheWork => None,
            FailureKind::Passing if guard::is_planning() => None,
            FailureKind::Passing | FailureKind::EndsTheStatement => failure.resume(),
        },
    }
}

enum FailureKind {
    OfTheWork,
    Passing,
    EndsTheStatement,
}

fn kind_of(failure: &Failure) -> FailureKind {
    let Failure::Server(report) = failure else {
        return FailureKind::OfTheWork;
    };
    match report.sql_error_code() {
        Code::ERRCODE_QUERY_CANCELED
        | Code::ERRCODE_T_R_DEADLOCK_DETECTED
        | Code::ERRCODE_T_R_SERIALIZATION_FAILURE => FailureKind::EndsTheStatement,
        Code::ERRCODE_OUT_OF_MEMORY
        | Code::ERRCODE_LOCK_NOT_AVAILABLE
        | Code::ERRCODE_STATEMENT_TOO_COMPLEX => FailureKind::Passing,
        _ => FailureKind::OfTheWork,
    }
}

/// Runs `work` read-only, and then undoes even what that allows, such as writes to temporary tables.
pub fn without_effects<T>(work: impl FnOnce() -> T) -> T {
    let read_only = || {
        // SAFETY: the end of the subtransaction restores the flag.
        unsafe { pg_sys::XactReadOnly = true };
        work()
    };
    subtransaction(read_only, Ending::RollBack).unwrap_or_else(|failure| failure.resume())
}

#[derive(PartialEq)]
enum Ending {
    Commit,
    RollBack,
}

fn subtransaction<T>(work: impl FnOnce() -> T, ending: Ending) -> Result<T, Failure> {
    // SAFETY: the sequence of a PL/pgSQL exception block.
    unsafe {
        let (memory, resources) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = memory;
        let result = guard::catch(work);
        if ending == Ending::Commit && result.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, resources);
        result
    }
}
