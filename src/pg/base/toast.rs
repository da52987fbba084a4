//! Reading a large value into memory of our own.
//!
//! A model is megabytes long. PostgreSQL's way of reading it would spend most of its time faulting in
//! pages one by one, and the result would have to be copied.

use bytes::Bytes;
use memmap2::MmapOptions;
use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;

use super::varlena;

const LARGE: usize = 256 << 10;
/// The value starts at a cache line, after its own header.
const LEAD: usize = 64;
/// A pointer to a value on disk follows a header and a tag of one byte each.
const POINTER_START: usize = 2;

/// # Safety
/// `value` must be a bytea of a row that is being scanned, under an active snapshot.
pub(in crate::pg) unsafe fn bytes(value: pg_sys::Datum) -> Bytes {
    // SAFETY: the caller's promise.
    unsafe {
        from_disk(value.cast_mut_ptr())
            .unwrap_or_else(|| Bytes::copy_from_slice(varlena::bytes(value)))
    }
}

/// `None` if the value is in its row.
///
/// # Safety
/// `stored` must be a value of variable length, as its row has it.
pub(in crate::pg) unsafe fn pointer(
    stored: *mut pg_sys::varlena,
) -> Option<pg_sys::varatt_external> {
    // SAFETY: the tag says what follows.
    unsafe {
        let is_on_disk = pgrx::varatt_is_1b_e(stored)
            && u32::from(pgrx::vartag_external(stored)) == pg_sys::vartag_external::VARTAG_ONDISK;
        is_on_disk.then(|| {
            let pointer = stored.byte_add(POINTER_START);
            pointer.cast::<pg_sys::varatt_external>().read_unaligned()
        })
    }
}

/// `None` unless the value is large and stored uncompressed, and there is memory for it.
unsafe fn from_disk(stored: *mut pg_sys::varlena) -> Option<Bytes> {
    // SAFETY: the steps of PostgreSQL's `toast_fetch_datum`. The access method writes `length` bytes
    // after the header. After an error the abort closes the table, and unwinding frees the memory.
    unsafe {
        let pointer = pointer(stored)?;
        let length = (pointer.va_extinfo & pg_sys::VARLENA_EXTSIZE_MASK) as usize;
        (length + pg_sys::VARHDRSZ == pointer.va_rawsize as usize && length > LARGE)
            .then_some(())?;

        let mut memory = MmapOptions::new()
            .len(LEAD + length)
            .populate()
            .map_anon()
            .ok()?;
        let lock = pg_sys::AccessShareLock as i32;
        let table = pg_sys::table_open(pointer.va_toastrelid, lock);
        let fetch = (*(*table).rd_tableam)
            .relation_fetch_toast_slice
            .expect("a TOAST table's access method reads slices");
        let header: *mut pg_sys::varlena = memory.as_mut_ptr().add(LEAD - pg_sys::VARHDRSZ).cast();
        pg_guard_ffi_boundary(|| {
            fetch(
                table,
                pointer.va_valueid,
                length as i32,
                0,
                length as i32,
                header,
            )
        });
        pg_sys::table_close(table, lock);
        Some(Bytes::from_owner(memory).slice(LEAD..))
    }
}
