//! Work to do just before the transaction commits.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;

use pgrx::pg_sys;
use pgrx::pg_sys::XactEvent;

use crate::pg::base::error_boundary;

thread_local! {
    static PENDING: RefCell<Vec<fn()>> = const { RefCell::new(Vec::new()) };
    static IS_REGISTERED: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` once, however often this is called, unless the transaction is rolled back. It can still
/// read the catalogs, and the transaction's locks are still held.
pub fn before_commit(work: fn()) {
    if !IS_REGISTERED.replace(true) {
        // SAFETY: the callback lasts as long as the process.
        unsafe { pg_sys::RegisterXactCallback(Some(on_event), std::ptr::null_mut()) };
    }
    PENDING.with_borrow_mut(|pending| {
        if !pending
            .iter()
            .any(|&known| std::ptr::fn_addr_eq(known, work))
        {
            pending.push(work);
        }
    });
}

unsafe extern "C-unwind" fn on_event(event: XactEvent::Type, _argument: *mut c_void) {
    match event {
        // SAFETY: this frame has nothing to drop.
        XactEvent::XACT_EVENT_PRE_COMMIT | XactEvent::XACT_EVENT_PRE_PREPARE => unsafe {
            error_boundary::in_command(|| PENDING.take().into_iter().for_each(|work| work()))
        },
        _ => drop(PENDING.try_with(RefCell::take)),
    }
}
