//! Checks who may reach a table's model: the table's owner alone, since a model holds the table's values.

use monom_pipeline::error::{Cause, Error, Result};

use crate::pg::access::yield_to_ddl;
use crate::pg::backend::privileges;
use crate::pg::{Oid, catalog};

/// Whether the relation exists and the current user has its owner's privileges.
pub fn is_owned(relation: Oid) -> bool {
    catalog::owner(relation).is_some_and(privileges::current_user_has_privs_of)
}

pub fn require_owner(relation: Oid) -> Result<()> {
    let owner = catalog::owner(relation).ok_or_else(|| no_relation(relation))?;
    if privileges::current_user_has_privs_of(owner) {
        return Ok(());
    }
    let table = catalog::relation_name(relation);
    let message = format!("must be owner of table {table}");
    Err(Error::new(Cause::InsufficientPrivilege, message)
        .detail("A model holds the table's values, so only its owner may reach it."))
}

/// Checks that the user owns the relation, and keeps it from being altered or dropped.
pub fn lock_as_owner(relation: Oid) -> Result<Oid> {
    // Check before locking as well, so that nobody can queue for a lock on a table that is not theirs.
    require_owner(relation)?;
    yield_to_ddl::lock_for_reading(relation);
    require_owner(relation).map(|()| relation)
}

pub fn lock_all_as_owner(relations: impl IntoIterator<Item = u32>) -> Result<Vec<Oid>> {
    let oids = relations.into_iter().map(Oid::from);
    oids.map(lock_as_owner).collect()
}

pub fn no_relation(relation: Oid) -> Error {
    let message = format!("relation with OID {} does not exist", relation.to_u32());
    Error::new(Cause::UnknownTable, message)
}

pub fn no_model(relation: Oid) -> Error {
    let message = format!("\"{}\" has no model", catalog::relation_name(relation));
    Error::new(Cause::WrongKind, message).hint("Train one with monom_train().")
}

pub fn not_a_table(relation: Oid) -> Error {
    let name = catalog::relation_name(relation);
    let message = format!("\"{name}\" is not a table that can have a model");
    Error::new(Cause::WrongKind, message)
}
