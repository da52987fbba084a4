//! Who may reach a table's model: its owner alone, since a model holds the table's values.

use monom_pipeline::error::{Cause, Error, Result};

use crate::pg::access::yield_to_ddl;
use crate::pg::backend::privileges;
use crate::pg::{Oid, catalog};

pub fn is_owned(relation: Oid) -> bool {
    catalog::owner(relation).is_some_and(privileges::current_user_has_privs_of)
}

pub fn require_owner(relation: Oid) -> Result<()> {
    match catalog::owner(relation) {
        None => Err(no_relation(relation)),
        Some(owner) if privileges::current_user_has_privs_of(owner) => Ok(()),
        Some(_) => Err(Error::new(
            Cause::InsufficientPrivilege,
            format!(
                "must be owner of table {}",
                catalog::relation_name(relation)
            ),
        )
        .detail("A model holds the table's values, so only its owner may reach it.")),
    }
}

/// Checks that the user owns the relation, and keeps it from being altered or dropped.
pub fn lock_as_owner(relation: Oid) -> Result<Oid> {
    // Before the lock as well, so that nobody can queue up on a table that is not theirs.
    require_owner(relation)?;
    yield_to_ddl::lock_for_reading(relation);
    require_owner(relation).map(|()| relation)
}

pub fn lock_all_as_owner(relations: impl IntoIterator<Item = u32>) -> Result<Vec<Oid>> {
    relations
        .into_iter()
        .map(Oid::from)
        .map(lock_as_owner)
        .collect()
}

pub fn no_relation(relation: Oid) -> Error {
    Error::new(
        Cause::UnknownTable,
        format!("relation with OID {} does not exist", relation.to_u32()),
    )
}

pub fn no_model(relation: Oid) -> Error {
    Error::new(
        Cause::WrongKind,
        format!("\"{}\" has no model", catalog::relation_name(relation)),
    )
    .hint("Train one with monom_train().")
}

pub fn not_a_table(relation: Oid) -> Error {
    Error::new(
        Cause::WrongKind,
        format!(
            "\"{}\" is not a table that can have a model",
            catalog::relation_name(relation)
        ),
    )
}
