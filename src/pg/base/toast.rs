//! Reading a large TOASTed value straight into memory that Rust owns.
//!
//! A model is megabytes long. Detoasting it in the usual way would spend most of the time on page faults, and the
//! result would then have to be copied out of its memory context.

use bytes::Bytes;
use memmap2::MmapOptions;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, VARHDRSZ, varatt_external, vartag_external::VARTAG_ONDISK};

use super::varlena;

/// A value of up to this many bytes is detoasted in the usual way.
const MAX_COPIED_BYTES: usize = 256 << 10;
/// Where the data starts in its mapping: at a cache line, with space for the varlena header before it.
const DATA_OFFSET: usize = 64;
/// A TOAST pointer follows a header and a tag of one byte each.
const VARHDRSZ_EXTERNAL: usize = 2;

/// Returns a copy of a bytea that does not depend on any memory context.
///
/// # Safety
/// `value` must be a bytea of a row that is being scanned, under an active snapshot.
pub unsafe fn bytes(value: pg_sys::Datum) -> Bytes {
    // SAFETY: the row and the snapshot are current, and the detoasted bytes are copied at once.
    unsafe { fetch_large(value).unwrap_or_else(|| Bytes::copy_from_slice(varlena::bytes(value))) }
}

/// Returns a value's pointer into its TOAST table, or `None` if the value is stored in line.
///
/// # Safety
/// `stored` must be a varlena, as its row holds it.
pub unsafe fn pointer(stored: *mut pg_sys::varlena) -> Option<varatt_external> {
    // SAFETY: the header says whether a tag follows, and the tag whether a TOAST pointer does.
    unsafe {
        let is_on_disk = pgrx::varatt_is_1b_e(stored)
            && u32::from(pgrx::vartag_external(stored)) == VARTAG_ONDISK;
        is_on_disk.then(|| std::ptr::read_unaligned(stored.byte_add(VARHDRSZ_EXTERNAL).cast()))
    }
}

/// Fetches a large, uncompressed value from its TOAST table into a pre-faulted mapping. Returns `None` for any other
/// value, or if the mapping fails.
///
/// # Safety
/// `value` must be a varlena of a row that is being scanned, under an active snapshot.
unsafe fn fetch_large(value: pg_sys::Datum) -> Option<Bytes> {
    // SAFETY: the value comes straight from its row.
    let pointer = unsafe { pointer(value.cast_mut_ptr()) }?;
    let length = (pointer.va_extinfo & pg_sys::VARLENA_EXTSIZE_MASK) as usize;
    let is_compressed = length + VARHDRSZ != pointer.va_rawsize as usize;
    if is_compressed || length <= MAX_COPIED_BYTES {
        return None;
    }
    let mut options = MmapOptions::new();
    let options = options.len(DATA_OFFSET + length).populate();
    let mut memory = options.map_anon().ok()?;
    let header = memory[DATA_OFFSET - VARHDRSZ..].as_mut_ptr().cast();
    let (length, lock) = (length as i32, pg_sys::AccessShareLock as i32);
    // SAFETY: the steps of PostgreSQL's `toast_fetch_datum`. The access method writes `length` bytes after the
    // header. After an error the abort closes the table, and unwinding frees the mapping.
    unsafe {
        let table = pg_sys::table_open(pointer.va_toastrelid, lock);
        let fetch = (*(*table).rd_tableam).relation_fetch_toast_slice;
        let fetch = fetch.expect("a TOAST table's access method reads slices");
        pg_guard_ffi_boundary(|| fetch(table, pointer.va_valueid, length, 0, length, header));
        pg_sys::table_close(table, lock);
    }
    Some(Bytes::from_owner(memory).slice(DATA_OFFSET..))
}
