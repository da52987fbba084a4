//! The SQL functions. `sql/monom--*.sql` declares their arguments and results.

pub mod explain;
pub mod inspect;
mod reading;
pub mod refresh;
pub mod remove;
pub mod score;
pub mod train;
pub mod transfer;

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error, Result};
use pgrx::pg_sys;

use crate::pg::call::{Call, Reply};
use crate::pg::expr::{Expr, Shape};
use crate::pg::{Oid, catalog, parse, session};
use crate::store;

fn is_owned(relation: Oid) -> bool {
    catalog::class(relation).is_some_and(|class| session::acts_as(class.owner))
}

/// Checks that the user owns the relation, and keeps it from being altered or dropped.
fn own(relation: Oid) -> Result<Oid> {
    let check = || match catalog::class(relation) {
        None => Err(Error::new(
            Cause::UnknownTable,
            format!("relation with OID {} does not exist", relation.to_u32()),
        )),
        Some(class) if session::acts_as(class.owner) => Ok(relation),
        Some(_) => Err(Error::new(
            Cause::NotOwner,
            format!(
                "must be owner of table {}",
                catalog::relation_name(relation)
            ),
        )
        .detail("A model holds the table's values, so only its owner may reach it.")),
    };
    // Before the lock as well, so that nobody can queue up on a table that is not theirs.
    check()?;
    catalog::lock(relation, pg_sys::AccessShareLock);
    check()
}

fn no_model(relation: Oid) -> Error {
    Error::new(
        Cause::WrongKind,
        format!("\"{}\" has no model", catalog::relation_name(relation)),
    )
    .hint("Train one with monom_train().")
}

/// The planner calls this for a table with a marker, which is how it comes to load the library.
pub fn marker(_: &Call) -> Result<Reply> {
    Ok(Reply::Nothing)
}

/// Called by the store's trigger.
pub fn invalidate(call: &Call) -> Result<Reply> {
    let relation: Oid = call.relation()?;
    if catalog::class(relation).is_some() {
        catalog::family(relation)
            .into_iter()
            .for_each(catalog::invalidate);
    }
    // A table's neighbours in a join are affected too, so every connection binds all its models again.
    store::table("models")
        .into_iter()
        .for_each(catalog::invalidate);
    Ok(Reply::Nothing)
}

/// A column's name, or an expression in the form that reads back the same under any search path.
pub fn canonical_expression(call: &Call) -> Result<Reply> {
    let relation: Oid = call.relation()?;
    let tree: Expr = parse::expression(relation, &call.text(1).unwrap_or_default())?;
    if !tree.is_immutable() {
        return Err(Error::new(
            Cause::BadInput,
            "its functions must be marked IMMUTABLE",
        ));
    }
    Ok(Reply::Text(match tree.shape() {
        Shape::Column { number, .. } => catalog::attribute_name(relation, number),
        _ => session::with_settings(READ_SETTINGS, || tree.sql(relation)),
    }))
}
