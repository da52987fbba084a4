//! Hearing when one of PostgreSQL's memory contexts is freed, after an error too.

use std::ffi::c_void;

use pgrx::pg_sys;

/// A `MemoryContext`.
#[derive(Clone, Copy, PartialEq)]
pub struct Memory(pub(in crate::pg) pg_sys::MemoryContext);

#[repr(C)]
struct Registration<T> {
    callback: pg_sys::MemoryContextCallback,
    argument: T,
    release: fn(T),
}

impl Memory {
    pub fn current() -> Self {
        // SAFETY: reads the backend's state.
        Self(unsafe { pg_sys::CurrentMemoryContext })
    }

    /// Calls `release`, which must not fail, when the memory is freed.
    pub fn on_release<T: Copy>(self, release: fn(T), argument: T) {
        unsafe extern "C-unwind" fn call<T: Copy>(registration: *mut c_void) {
            // SAFETY: PostgreSQL calls this before it frees the registration.
            let registration = unsafe { &*registration.cast::<Registration<T>>() };
            (registration.release)(registration.argument);
        }
        // SAFETY: the registration lives in the memory that it is for.
        unsafe {
            let registration = pg_sys::MemoryContextAlloc(self.0, size_of::<Registration<T>>());
            let callback = pg_sys::MemoryContextCallback {
                func: Some(call::<T>),
                arg: registration,
                next: std::ptr::null_mut(),
            };
            registration.cast::<Registration<T>>().write(Registration {
                callback,
                argument,
                release,
            });
            pg_sys::MemoryContextRegisterResetCallback(self.0, registration.cast());
        }
    }
}
