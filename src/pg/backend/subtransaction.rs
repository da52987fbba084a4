//! A command's work that may fail, or be undone, without ending the user's transaction. The planner's
//! path has [`super::fallible`] instead.

use pgrx::pg_sys;

use crate::pg::base::error_boundary;
use crate::pg::base::error_boundary::Failure;

/// Runs `work` in a subtransaction, and gives the message of an error in it. Errors that are not
/// about the work itself, such as a cancel or a lack of memory, go on.
pub fn attempt<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    subtransaction(work, Ending::Commit).map_err(Failure::message_if_permanent)
}

/// Runs `work` read-only, and then undoes even what that allows, such as writes to temporary tables.
pub fn read_only_then_rollback<T>(work: impl FnOnce() -> T) -> T {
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
    error_boundary::require_command();
    // SAFETY: the sequence of a PL/pgSQL exception block.
    unsafe {
        let (memory, resources) = (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner);
        pg_sys::BeginInternalSubTransaction(std::ptr::null());
        pg_sys::CurrentMemoryContext = memory;
        let result = error_boundary::catch(work);
        if ending == Ending::Commit && result.is_ok() {
            pg_sys::ReleaseCurrentSubTransaction();
        } else {
            pg_sys::RollbackAndReleaseCurrentSubTransaction();
        }
        (pg_sys::CurrentMemoryContext, pg_sys::CurrentResourceOwner) = (memory, resources);
        result
    }
}
