//! PostgreSQL's lists.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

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
/// `list` must be null or a list of `T`s that outlives `'a` unchanged.
pub(in crate::pg) unsafe fn items<'a, T: 'a>(
    list: *const pg_sys::List,
) -> impl ExactSizeIterator<Item = *mut T> + Clone + 'a {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// `list` must be null or a list of OIDs.
pub(in crate::pg) unsafe fn oids(list: *const pg_sys::List) -> Vec<Oid> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

/// # Safety
/// `list` must be null or a list of integers.
pub(in crate::pg) unsafe fn integers(list: *const pg_sys::List) -> Vec<i32> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.int_value).collect() }
}

/// A new list in the current memory context.
pub(in crate::pg) fn list_of<T>(pointers: impl IntoIterator<Item = *mut T>) -> *mut pg_sys::List {
    // SAFETY: `lappend` only stores the pointer, and takes null as the empty list.
    let append = |list, item: *mut T| unsafe { pg_sys::lappend(list, item.cast()) };
    pointers.into_iter().fold(std::ptr::null_mut(), append)
}
