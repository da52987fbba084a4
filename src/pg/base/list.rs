//! PostgreSQL's lists.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

/// Iterates over a list's cells by index, as `foreach` does, since `lappend` may move them meanwhile.
///
/// # Safety
/// `list` must be null or a list that outlives the iterator.
unsafe fn cells(
    list: *const pg_sys::List,
) -> impl ExactSizeIterator<Item = pg_sys::ListCell> + Clone {
    // SAFETY: the caller's promise.
    let length = unsafe { list.as_ref() }.map_or(0, |list| list.length as usize);
    // SAFETY: a list's array of cells can move, but never shrinks.
    (0..length).map(move |index| unsafe { *(*list).elements.add(index) })
}

/// Iterates over a list of pointers.
///
/// # Safety
/// `list` must be null or a list of `T`s that outlives the iterator.
pub(in crate::pg) unsafe fn items<T>(
    list: *const pg_sys::List,
) -> impl ExactSizeIterator<Item = *mut T> + Clone {
    // SAFETY: the caller's promise.
    unsafe { cells(list).map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// `list` must be null or a list of OIDs.
pub(in crate::pg) unsafe fn oids(list: *const pg_sys::List) -> Vec<Oid> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).map(|cell| cell.oid_value).collect() }
}

/// # Safety
/// `list` must be null or a list of integers.
pub(in crate::pg) unsafe fn integers(list: *const pg_sys::List) -> Vec<i32> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).map(|cell| cell.int_value).collect() }
}

/// A new list in the current memory context.
pub(in crate::pg) fn list_of<T>(pointers: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: `lappend` only stores the pointer, and takes null as the empty list.
    let append = |list, item: *mut T| unsafe { pg_sys::lappend(list, item.cast()) };
    pointers.into_iter().fold(std::ptr::null_mut(), append)
}
