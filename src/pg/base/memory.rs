//! PostgreSQL's memory contexts, which set the lifetimes of the nodes in them.
//!
//! A wrapper that makes a node allocates it in a [`MemoryContext`] that has the wrapper's lifetime, and never just
//! in whichever context is current. So the compiler rejects any use of a node after its context is freed.

use std::ffi::c_void;
use std::marker::PhantomData;

use pgrx::pg_sys::{self, AllocSetContextCreateInternal, CurrentMemoryContext};

use super::error_boundary::Finally;

/// A memory context that is not reset or deleted during `'m`.
#[derive(Clone, Copy)]
pub struct MemoryContext<'m>(pg_sys::MemoryContext, PhantomData<&'m ()>);

/// The address of a memory context. It can only be compared, so it may outlive the context.
#[derive(Clone, Copy, PartialEq)]
pub struct MemoryContextId(usize);

/// PostgreSQL's reset callback, followed by the Rust function to call and its argument.
#[repr(C)]
struct ResetCallback<T>(pg_sys::MemoryContextCallback, fn(T), T);

/// Lends `work` the current memory context. What it allocates there stays until the context's owner frees it.
pub fn with_current<T>(work: impl FnOnce(MemoryContext<'_>) -> T) -> T {
    // SAFETY: the current context belongs to one of our callers, which cannot free it before we return.
    work(unsafe { MemoryContext::from_raw(CurrentMemoryContext) })
}

/// Runs `work` in a new memory context, and deletes that afterwards.
pub fn with_scratch<T>(work: impl FnOnce(MemoryContext<'_>) -> T) -> T {
    let name = c"monom".as_ptr();
    // SAFETY: the result cannot borrow from the context. After an error, the context is freed with its parent.
    unsafe {
        let raw = AllocSetContextCreateInternal(CurrentMemoryContext, name, 0, 8 << 10, 8 << 20);
        let scratch = MemoryContext::from_raw(raw);
        let result = scratch.enter(|| work(scratch));
        pg_sys::MemoryContextDelete(raw);
        result
    }
}

impl MemoryContext<'_> {
    /// # Safety
    /// `raw` must be a context that is not reset or deleted during the wrapper's lifetime.
    pub(in crate::pg) unsafe fn from_raw(raw: pg_sys::MemoryContext) -> Self {
        Self(raw, PhantomData)
    }

    pub fn id(self) -> MemoryContextId {
        MemoryContextId(self.0.addr())
    }

    /// Makes this the current context while `work` runs.
    pub(in crate::pg) fn enter<T>(self, work: impl FnOnce() -> T) -> T {
        // SAFETY: this context is alive, and so is the outer one, which a caller owns.
        unsafe {
            let outer = (&raw mut CurrentMemoryContext).replace(self.0);
            let _restore = Finally(|| CurrentMemoryContext = outer);
            work()
        }
    }

    /// Calls `function` when the context is reset or deleted, after an error too. The function must not fail.
    pub fn on_reset<T: Copy + 'static>(self, function: fn(T), argument: T) {
        /// # Safety
        /// `registered` must point to a `ResetCallback<T>`.
        unsafe extern "C-unwind" fn call<T: Copy>(registered: *mut c_void) {
            // SAFETY: PostgreSQL runs a context's callbacks before it frees the memory that they are in.
            let ResetCallback::<T>(_, function, argument) = unsafe { &*registered.cast() };
            function(*argument);
        }
        // SAFETY: the struct is allocated in this context, and starts with PostgreSQL's own.
        unsafe {
            let registered = pg_sys::MemoryContextAlloc(self.0, size_of::<ResetCallback<T>>());
            let callback = pg_sys::MemoryContextCallback {
                func: Some(call::<T>),
                arg: registered,
                next: std::ptr::null_mut(),
            };
            *registered.cast() = ResetCallback(callback, function, argument);
            pg_sys::MemoryContextRegisterResetCallback(self.0, registered.cast());
        }
    }
}
