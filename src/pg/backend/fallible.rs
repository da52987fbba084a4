//! Work that only reads or computes, and whose errors must not fail the user's statement.
//!
//! The planner's path may not use a subtransaction for that. Committing one advances the command
//! counter, perhaps in the middle of DDL, and a recovery conflict inside one ends a standby's connection.
//! So the work gets a resource owner of its own, and an error is cleaned up after as PostgreSQL's
//! background writer does it. The work must write nothing, and run no SQL and no user's function.

use pgrx::pg_sys;
use pgrx::pg_sys::ResourceReleasePhase as Phase;

use super::session;
use crate::pg::base::error_boundary::{Failure, FailureKind};
use crate::pg::base::{error_boundary, memory};

/// Gives the message of an error in `work`. Errors that are not about the work itself, such as a
/// cancel or a lack of memory, go on.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    run(work).map_err(Failure::message_if_permanent)
}

/// Runs work on values that the query itself may never meet, and so gives `None` even if it runs out of
/// stack or memory.
pub fn ignoring_errors<T>(work: impl FnOnce() -> T) -> Option<T> {
    run(work).ok()
}

/// Runs work that a query can do without, and that may be tried again. `None` if it fails, or if no
/// model can be loaded just now.
pub fn try_load<T>(work: impl FnOnce() -> T) -> Option<T> {
    if !session::can_load_models() {
        return None;
    }
    match memory::with_scratch(|_| run(work)) {
        Ok(result) => Some(result),
        Err(failure)
            if failure.kind() == FailureKind::Permanent || error_boundary::is_planning() =>
        {
            None
        }
        Err(failure) => failure.resume(),
    }
}

/// Every lock that the work took is released, whether or not it succeeds.
fn run<T>(work: impl FnOnce() -> T) -> Result<T, Failure> {
    // SAFETY: the owner is released in the three phases of a subtransaction's end, and is current only here.
    let result = unsafe {
        let (memory, outer) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        let holdoffs = (
            pg_sys::InterruptHoldoffCount,
            pg_sys::QueryCancelHoldoffCount,
        );
        let own = pg_sys::ResourceOwnerCreate(outer, c"monom".as_ptr());
        pg_sys::CurrentResourceOwner = own;
        let settings = pg_sys::NewGUCNestLevel();
        let result = error_boundary::catch(work);
        pg_sys::CurrentMemoryContext = memory;
        if result.is_err() {
            release_unowned_resources();
            // Raising an error zeroes both.
            (
                pg_sys::InterruptHoldoffCount,
                pg_sys::QueryCancelHoldoffCount,
            ) = holdoffs;
        }
        for (phase, is_commit) in [
            (Phase::RESOURCE_RELEASE_BEFORE_LOCKS, result.is_ok()),
            (Phase::RESOURCE_RELEASE_LOCKS, false),
            (Phase::RESOURCE_RELEASE_AFTER_LOCKS, result.is_ok()),
        ] {
            pg_sys::ResourceOwnerRelease(own, phase, is_commit, false);
        }
        pg_sys::CurrentResourceOwner = outer;
        pg_sys::ResourceOwnerDelete(own);
        pg_sys::AtEOXact_GUC(false, settings);
        result
    };
    match result {
        Err(failure) if failure.kind() == FailureKind::EndsTheStatement => failure.resume(),
        result => result,
    }
}

/// The steps of `AbortSubTransaction` that concern reading.
///
/// # Safety
/// An error must just have been caught, in work that began with no lightweight lock held.
unsafe fn release_unowned_resources() {
    /// No subtransaction has this number, so no relation is taken to have been created in it.
    const NO_SUBTRANSACTION: pg_sys::SubTransactionId = pg_sys::SubTransactionId::MAX;
    // SAFETY: the caller's promise. Each call does nothing where there is nothing to release.
    unsafe {
        pg_sys::LWLockReleaseAll();
        *pg_sys::my_wait_event_info = 0;
        #[cfg(feature = "pg18")]
        crate::pg::base::ffi::pgaio_error_cleanup();
        #[cfg(feature = "pg15")]
        pg_sys::AbortBufferIO();
        pg_sys::UnlockBuffers();
        pg_sys::ConditionVariableCancelSleep();
        pg_sys::LockErrorCleanup();
        // Forgets a relation whose cache entry was half built.
        pg_sys::AtEOSubXact_RelationCache(false, NO_SUBTRANSACTION, NO_SUBTRANSACTION);
    }
}
