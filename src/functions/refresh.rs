//! What `monom_refresh` and the background worker do for each model.

use monom_pipeline::error::{Cause, Error, Result};

use super::inspect::Stored;
use super::{own, train};
use crate::pg::call::{Call, Reply};
use crate::pg::{Oid, catalog, report, session};
use crate::store::{self, write};

/// A failure is a warning, so that the other models still get their turn.
pub fn one(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_refresh()");
    let relation: Oid = call.relation()?;
    if let Err(why) =
        session::attempt(|| refresh(relation, None).unwrap_or_else(|error| session::raise(&error)))
    {
        report::warning(&failure(&catalog::relation_name(relation), why));
    }
    Ok(Reply::Nothing)
}

pub fn failure(table: &str, why: String) -> Error {
    Error::new(
        Cause::Internal,
        format!("could not refresh the model of \"{table}\""),
    )
    .detail(why)
    .hint("The stale model stays. Train the table with monom_train().")
}

/// Adds any missing markers, and trains the model again if it is stale. Gives whether it was.
pub fn refresh(relation: Oid, threads: Option<i64>) -> Result<bool> {
    if catalog::class(relation).is_none() {
        return Ok(false);
    }
    own(relation)?;
    write::sweep()?;
    let is_stale =
        || Stored::find(relation).map(|own| own.is_some_and(|own| own.state().0 == "stale"));
    if !is_stale()? && !store::lacks_markers(relation)? {
        return Ok(false);
    }
    write::lock([relation])?;
    // Whoever held the lock may have done the work.
    if !is_stale()? {
        return write::add_markers(relation).map(|()| false);
    }
    // Planning a query runs some of its tables' code, and unattended that must be their owner's doing.
    let owner = |table: Oid| catalog::class(table).map(|class| class.owner);
    if store::joined_with(relation)?
        .iter()
        .any(|own| owner(own.1) != owner(relation))
    {
        return Err(Error::new(
            Cause::NotOwner,
            "It is joined to a table that has another owner.",
        ));
    }
    train::again(relation, threads).map(|()| true)
}
