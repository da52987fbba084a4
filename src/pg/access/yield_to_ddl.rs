//! Ending a long command as soon as DDL waits for a table that it reads.
//!
//! Every later query on that table queues behind the DDL, so the application would stand still for as
//! long as the command runs. The command may be deep in one long scan, where only a signal reaches it. So a
//! timer looks for such waiters, and cancels the command as `statement_timeout` would.

use std::cell::Cell;
use std::ffi::c_int;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicPtr};

use monom_pipeline::error::{Cause, Error, Result};
use once_cell::sync::OnceCell;
use pgrx::pg_sys;
use pgrx::pg_sys::Oid;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;

use super::relation::OpenRelation;
use crate::pg::backend::locks::LockStatus;
use crate::pg::backend::{locks, session};
use crate::pg::base::error_boundary::{FailureKind, Finally};
use crate::pg::base::list::oids;
use crate::pg::base::{error_boundary, ffi};
use crate::pg::catalog;

const CHECK_INTERVAL_MS: c_int = 50;
/// `RegisterTimeout` takes any number from `USER_TIMEOUT` on as a request for a free one.
const ANY_TIMEOUT: c_int = c_int::MAX;

static TIMEOUT: OnceCell<c_int> = OnceCell::new();
/// The relations on which this backend holds only ACCESS SHARE, ascending. Null outside [`run`].
static READ_LOCKS: AtomicPtr<Vec<u32>> = AtomicPtr::new(std::ptr::null_mut());
/// Whether the timer has cancelled the command.
static HAS_CANCELLED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// Whether [`run`] is among the callers.
    static IS_YIELDING: Cell<bool> = const { Cell::new(false) };
}

/// Runs a command, and fails it if another backend waits to lock a relation that this transaction only reads.
pub fn run<T>(command: impl FnOnce() -> Result<T>) -> Result<T> {
    error_boundary::require_command();
    if IS_YIELDING.get() {
        return command();
    }
    // SAFETY: the handler takes no lock and allocates nothing, so it may run on a signal.
    let timeout = *TIMEOUT.get_or_init(|| unsafe {
        pg_guard_ffi_boundary(|| ffi::RegisterTimeout(ANY_TIMEOUT, cancel_if_ddl_waits))
    });
    HAS_CANCELLED.store(false, SeqCst);
    let timed_command = || {
        IS_YIELDING.set(true);
        let _stop = Finally(|| {
            // SAFETY: the timeout is registered, and need not be running.
            unsafe { ffi::disable_timeout(timeout, false) };
            replace_read_locks(None);
            IS_YIELDING.set(false);
        });
        // SAFETY: the timeout is registered, and the closure has nothing to drop.
        unsafe {
            let now = pg_sys::GetCurrentTimestamp();
            pg_guard_ffi_boundary(|| ffi::enable_timeout_every(timeout, now, CHECK_INTERVAL_MS));
        }
        command()
    };
    // A cancel of ours that came at the very end must not hit the next statement.
    let result = error_boundary::catch(|| (timed_command(), session::check_for_interrupts()).0);
    let failure = match result {
        Ok(result) => return result,
        Err(failure) => failure,
    };
    if !HAS_CANCELLED.load(SeqCst) || failure.kind() != FailureKind::EndsTheStatement {
        failure.resume();
    }
    let message = "monom gave way to a command that needs to lock a table which it was reading";
    let detail =
        "Every query on that table would have waited behind that command. No model was changed.";
    let hint = "Try again when that command has finished.";
    error_boundary::raise(Error::new(Cause::Locked, message).detail(detail).hint(hint))
}

/// Locks a relation for reading. While it waits, the command still yields on the locks that it already holds.
pub fn lock_for_reading(relation: Oid) {
    if !locks::try_lock_for_reading(relation) {
        note_held_locks();
        locks::lock_for_reading(relation);
    }
}

/// Takes the locks that queries on these tables would take one by one, so that the command yields on all of them.
pub fn before_reading(tables: &[Oid]) {
    if !IS_YIELDING.get() {
        return;
    }
    for table in tables.iter().flat_map(|&table| catalog::inheritors(table)) {
        lock_for_reading(table);
        let Some(open) = OpenRelation::try_open(table) else {
            continue;
        };
        // SAFETY: the relation is open, and the list is a copy.
        let indexes = unsafe { oids(pg_sys::RelationGetIndexList(open.raw())) };
        indexes.into_iter().for_each(lock_for_reading);
    }
    note_held_locks();
}

/// Tells the timer which locks are held. Call this after taking a lock, before any long wait or work.
pub fn note_held_locks() {
    if IS_YIELDING.get() {
        replace_read_locks(Some(LockStatus::now().relations_only_read()));
    }
}

fn replace_read_locks(relations: Option<Vec<u32>>) {
    let new = relations.map_or(std::ptr::null_mut(), |list| Box::into_raw(Box::new(list)));
    let old = READ_LOCKS.swap(new, SeqCst);
    if !old.is_null() {
        // SAFETY: `old` came from a box. The handler runs on this thread, and so is not in the middle of using it.
        drop(unsafe { Box::from_raw(old) });
    }
}

/// Handles the timer's signal. It may take no lock, so it reads what each process waits for while that may change. A
/// torn read matches one of our relations only by a rare chance, and then costs a needless cancel.
extern "C" fn cancel_if_ddl_waits() {
    // SAFETY: the processes and their locks lie in shared memory, which stays mapped. The flags that are
    // set are those of a cancel's own handler, and the timer's caller sets the latch.
    unsafe {
        let read_locks = READ_LOCKS.load(SeqCst);
        if read_locks.is_null() || HAS_CANCELLED.load(SeqCst) {
            return;
        }
        let all = &*pg_sys::ProcGlobal;
        for process in (0..all.allProcCount as usize).map(|index| all.allProcs.add(index)) {
            let lock = (&raw const (*process).waitLock).read_volatile();
            let mode = (&raw const (*process).waitLockMode).read_volatile();
            if lock.is_null() || mode != pg_sys::AccessExclusiveLock as i32 {
                continue;
            }
            let relation = locks::relation_of((&raw const (*lock).tag).read_volatile());
            if relation.is_some_and(|relation| (*read_locks).binary_search(&relation).is_ok()) {
                HAS_CANCELLED.store(true, SeqCst);
                (&raw mut pg_sys::QueryCancelPending).write_volatile(1);
                (&raw mut pg_sys::InterruptPending).write_volatile(1);
                return;
            }
        }
    }
}
