//! Safe wrappers around PostgreSQL. The extension's raw pointers stay in this module.
//!
//! Every call goes through pgrx's guard, which turns a PostgreSQL error into a panic, so that
//! destructors run before the error continues. Everything here runs on the backend's own thread.

pub mod activity;
pub mod background;
pub mod call;
pub mod catalog;
pub mod datum;
#[cfg(feature = "pg18")]
pub mod explain_option;
pub mod expr;
pub mod hooks;
pub mod join;
pub mod locks;
pub mod node;
pub mod parse;
pub mod partition;
pub mod path;
pub mod plan;
pub mod rel;
pub mod report;
pub mod scan;
pub mod session;
pub mod spi;
pub mod statistics;
pub mod text;
mod toast;

use pgrx::pg_sys;
pub use pgrx::pg_sys::Oid;

/// A list's cells.
///
/// # Safety
/// `list` must be null or a list that outlives `'a` unchanged.
unsafe fn cells<'a>(list: *const pg_sys::List) -> &'a [pg_sys::ListCell] {
    // SAFETY: a list has `length` cells at `elements`.
    unsafe {
        list.as_ref().map_or(&[], |list| {
            std::slice::from_raw_parts(list.elements, list.length as usize)
        })
    }
}

/// The items of a list of pointers.
///
/// # Safety
/// As for [`cells`], and the items must be `T`s.
unsafe fn items<'a, T: 'a>(
    list: *const pg_sys::List,
) -> impl ExactSizeIterator<Item = *mut T> + Clone + 'a {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// A new list in the current memory context.
fn list_of<T>(pointers: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: `lappend` only stores the pointer, and takes null as the empty list.
    pointers
        .into_iter()
        .fold(std::ptr::null_mut(), |list, item| unsafe {
            pg_sys::lappend(list, item.cast())
        })
}

/// Runs a closure when it goes out of scope, on an error too.
struct Finally<F: FnMut()>(F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Functions that pgrx has no bindings for. Call them inside `pg_guard_ffi_boundary`.
mod unbound {
    use pgrx::pg_sys::{ErrorData, List, Oid, Relation};

    unsafe extern "C-unwind" {
        pub fn find_all_inheritors(parent: Oid, lock: i32, parents: *mut *mut List) -> *mut List;
        pub fn get_partition_parent(relation: Oid, even_if_detached: bool) -> Oid;
        pub fn RelationGetPartitionQual(relation: Relation) -> *mut List;
        pub fn ThrowErrorData(error: *mut ErrorData);
    }
}
