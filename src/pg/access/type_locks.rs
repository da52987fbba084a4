//! Locking the relations behind composite types in advance.
//!
//! Looking into a composite type locks its relation, which may be a table that the query does not read. The planner's
//! path must not wait for that lock, so it first tries to take it.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::relation::OpenRelation;
use crate::pg::base::error_boundary;
use crate::pg::catalog;
use crate::pg::catalog::function::is_built_in;
use crate::pg::catalog::types;

/// The locks that [`take`] took. Dropping this releases them.
pub struct TypeLocks {
    _held: Vec<OpenRelation>,
}

/// Locks the relations of all composite types within these types, for as long as the result is kept. Returns `None` if
/// that would mean waiting. Outside the planner it takes no lock, since a command may wait.
pub fn take(type_oids: impl IntoIterator<Item = Oid>) -> Option<TypeLocks> {
    let needs_locks = |&type_oid: &Oid| !is_built_in(type_oid) && error_boundary::is_in_hook();
    let mut pending: Vec<_> = type_oids.into_iter().filter(needs_locks).collect();
    let mut held = Vec::new();
    while let Some(type_oid) = pending.pop() {
        if is_built_in(type_oid) || !types::exists(type_oid) {
            continue;
        }
        let type_oid = types::base_type(type_oid);
        // SAFETY: the lookup takes any OID, and locks no relation of the type's.
        let relation = unsafe { pg_sys::get_typ_typrelid(type_oid) };
        if relation != Oid::INVALID {
            held.push(OpenRelation::try_open(relation)?);
            let fields = catalog::attributes(relation);
            pending.extend(fields.iter().map(|field| field.type_oid));
        }
        // SAFETY: each lookup returns the invalid OID for another kind of type.
        unsafe {
            pending.push(pg_sys::get_element_type(type_oid));
            pending.push(pg_sys::get_range_subtype(type_oid));
            pending.push(pg_sys::get_multirange_range(type_oid));
        }
    }
    Some(TypeLocks { _held: held })
}
