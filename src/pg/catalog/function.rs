//! Whose code a function is.
//!
//! SAFETY, for this whole file: as in `catalog.rs`.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;
use pgrx::pg_sys::SysCacheIdentifier::PROCOID;

use super::relations::{syscache_attr, with_syscache_tuple};
use crate::pg::base::varlena;

const INTERNAL_LANGUAGE: u32 = 12;
const C_LANGUAGE: u32 = 13;

/// Whether PostgreSQL was built with the function, type or collation, so that it never changes.
pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstGenbkiObjectId
}

/// Whether it is PostgreSQL's or a library's, which only a superuser can install, and so no user's code.
pub fn is_compiled(function: Oid) -> bool {
    is_built_in(function) || matches!(language(function), Some(INTERNAL_LANGUAGE | C_LANGUAGE))
}

/// Whether it is built in and written in C. A few built-in functions are written in SQL.
pub fn is_internal(function: Oid) -> bool {
    is_built_in(function) && language(function) == Some(INTERNAL_LANGUAGE)
}

pub fn is_volatile(function: Oid) -> bool {
    unsafe { pg_sys::func_volatile(function) as u8 == pg_sys::PROVOLATILE_VOLATILE }
}

fn language(function: Oid) -> Option<u32> {
    let language =
        |tuple| unsafe { (*pg_sys::GETSTRUCT(tuple).cast::<pg_sys::FormData_pg_proc>()).prolang };
    unsafe {
        with_syscache_tuple(
            pg_sys::SearchSysCache1(PROCOID as i32, function.into()),
            language,
        )
    }
    .map(Oid::to_u32)
}

/// Changes when the function's body does. `None` if it is gone.
pub fn body_checksum(function: Oid) -> Option<u32> {
    let checksum = |tuple| unsafe {
        let bodies = [pg_sys::Anum_pg_proc_prosrc, pg_sys::Anum_pg_proc_prosqlbody];
        let mut checksum = crc32fast::Hasher::new();
        for body in bodies
            .into_iter()
            .filter_map(|number| syscache_attr(PROCOID, tuple, number))
        {
            checksum.update(varlena::bytes(body));
        }
        checksum.finalize()
    };
    unsafe {
        with_syscache_tuple(
            pg_sys::SearchSysCache1(PROCOID as i32, function.into()),
            checksum,
        )
    }
}
