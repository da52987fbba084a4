//! Reading and building PostgreSQL's `List`s. A null pointer is the empty list, `NIL`.

use pgrx::pg_sys::{self, List, ListCell, Oid};

/// Iterates over a list's cells by index, as `foreach` does, since `lappend` may move them meanwhile.
///
/// # Safety
/// `list` must be null or a list that outlives the iterator, and loses no element meanwhile.
unsafe fn cells(list: *const List) -> impl ExactSizeIterator<Item = ListCell> + Clone {
    // SAFETY: the caller passes null or a live list.
    let length = unsafe { list.as_ref() }.map_or(0, |list| list.length as usize);
    // SAFETY: a list's array of cells can move, and the caller promises that it does not shrink.
    (0..length).map(move |index| unsafe { *(*list).elements.add(index) })
}

/// Iterates over a list of pointers.
///
/// # Safety
/// `list` must be null or a list of `T`s that outlives the iterator, and loses no element meanwhile.
pub unsafe fn items<T>(list: *const List) -> impl ExactSizeIterator<Item = *mut T> + Clone {
    // SAFETY: the caller keeps the list alive, and its cells hold pointers.
    unsafe { cells(list).map(|cell| cell.ptr_value.cast()) }
}

/// # Safety
/// `list` must be null or a list of `T`s.
pub unsafe fn nth<T>(list: *const List, index: usize) -> Option<*mut T> {
    // SAFETY: the index is checked against the length, and the cells hold pointers.
    unsafe { (index < cells(list).len()).then(|| (*(*list).elements.add(index)).ptr_value.cast()) }
}

/// # Safety
/// `list` must be null or a list of OIDs.
pub unsafe fn oids(list: *const List) -> Vec<Oid> {
    // SAFETY: the cells hold OIDs, which are copied at once.
    unsafe { cells(list).map(|cell| cell.oid_value).collect() }
}

/// # Safety
/// `list` must be null or a list of integers.
pub unsafe fn integers(list: *const List) -> Vec<i32> {
    // SAFETY: the cells hold integers, which are copied at once.
    unsafe { cells(list).map(|cell| cell.int_value).collect() }
}

/// Builds a list of pointers in the current memory context.
pub fn list_of<T>(pointers: impl IntoIterator<Item = *mut T>) -> *mut List {
    // SAFETY: `lappend` only stores the pointer, and takes null as the empty list.
    let append = |list, item: *mut T| unsafe { pg_sys::lappend(list, item.cast()) };
    pointers.into_iter().fold(std::ptr::null_mut(), append)
}
