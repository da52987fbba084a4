//! Lookups of functions, mainly to tell a user's code from PostgreSQL's and a library's.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::syscache;
use crate::pg::base::varlena;

const INTERNAL_LANGUAGE: u32 = 12;
const C_LANGUAGE: u32 = 13;

/// Whether PostgreSQL was built with this function, operator, type or collation, so that it never changes.
pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
}

/// Whether a function is no user's code: it is PostgreSQL's, or a library's, which only a superuser can install.
pub fn is_compiled(function: Oid) -> bool {
    is_built_in(function) || matches!(language(function), Some(INTERNAL_LANGUAGE | C_LANGUAGE))
}

/// Whether a function is built in and written in C. A few built-in functions are written in SQL.
pub fn is_internal(function: Oid) -> bool {
    is_built_in(function) && language(function) == Some(INTERNAL_LANGUAGE)
}

pub fn is_volatile(function: Oid) -> bool {
    // SAFETY: the lookup raises an error if the function is gone.
    unsafe { pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_VOLATILE }
}

fn language(function: Oid) -> Option<u32> {
    syscache::pg_proc(function).map(|row| row.prolang.to_u32())
}

/// Returns a checksum of a function's body, or `None` if the function is gone.
pub fn body_checksum(function: Oid) -> Option<u32> {
    let row = syscache::pg_proc(function)?;
    let mut checksum = crc32fast::Hasher::new();
    for attnum in [pg_sys::Anum_pg_proc_prosrc, pg_sys::Anum_pg_proc_prosqlbody] {
        if let Some(body) = row.attribute(attnum) {
            // SAFETY: both columns have variable length, and the row is pinned.
            checksum.update(unsafe { varlena::bytes(body) });
        }
    }
    Some(checksum.finalize())
}

/// Returns a support function of an operator family. A user's code counts as none, as it would see a model's values.
pub fn support_function(family: Oid, left: Oid, right: Oid, number: i16) -> Option<Oid> {
    // SAFETY: the lookup takes any OIDs.
    let function = unsafe { pg_sys::get_opfamily_proc(family, left, right, number) };
    (function != Oid::INVALID && is_compiled(function)).then_some(function)
}
