//! Looking into a composite type locks its relation, which may be a table that the query does not
//! read. The planner's path must not wait for that, so it first makes sure that it will not.
//!
//! SAFETY, for this whole file: as in `catalog.rs`.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::relation::OpenRelation;
use crate::pg::base::error_boundary;
use crate::pg::catalog;
use crate::pg::catalog::function::is_built_in;
use crate::pg::catalog::types;

/// While this lasts, some types can be looked into without waiting.
pub struct TypeLocks {
    _held: Vec<OpenRelation>,
}

/// `None` if that would mean waiting while a query is planned. A command may wait.
pub fn take(kinds: impl IntoIterator<Item = Oid>) -> Option<TypeLocks> {
    let mut held = Vec::new();
    let mut pending: Vec<_> = kinds
        .into_iter()
        .filter(|&kind| !is_built_in(kind) && error_boundary::is_planning())
        .collect();
    while let Some(kind) = pending.pop() {
        if is_built_in(kind) || !types::exists(kind) {
            continue;
        }
        let kind = types::base_type(kind);
        let relation = unsafe { pg_sys::get_typ_typrelid(kind) };
        if relation != Oid::INVALID {
            held.push(OpenRelation::without_waiting(relation)?);
            pending.extend(
                catalog::attributes(relation)
                    .iter()
                    .map(|field| field.type_oid),
            );
        }
        pending.extend(unsafe {
            [
                pg_sys::get_element_type(kind),
                pg_sys::get_range_subtype(kind),
                pg_sys::get_multirange_range(kind),
            ]
        });
    }
    Some(TypeLocks { _held: held })
}
