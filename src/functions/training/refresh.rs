//! What `monom_refresh` and the background worker do for each model.

use monom_pipeline::error::{Cause, Error, Result};

use super::{single_table_refresh, train};
use crate::functions::common::access::{is_owned, lock_as_owner, require_owner};
use crate::functions::common::status::ModelStatus;
use crate::functions::common::table_reading::is_joined_to_another_owner;
use crate::pg::access::yield_to_ddl;
use crate::pg::backend::{session, subtransaction};
use crate::pg::base::{error_boundary, report};
use crate::pg::fmgr::{Call, Reply};
use crate::pg::nodes::OtherRoles;
use crate::pg::{Oid, catalog};
use crate::store::persist::tables;
use crate::store::{markers, write};

/// A failure is a warning, so that the other models still get their turn.
pub fn one(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_refresh()");
    let relation = call.relation()?;
    if catalog::class(relation).is_some() {
        require_owner(relation)?;
    }
    if let Err(why) = subtransaction::attempt(|| {
        refresh(relation, None).unwrap_or_else(|error| error_boundary::raise(error))
    }) {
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

/// Mends what can be mended without training, and then renews the model if it is stale or any of it is
/// lost. Gives whether it did.
pub fn refresh(relation: Oid, threads: Option<i64>) -> Result<bool> {
    yield_to_ddl::run(|| mend_and_renew(relation, threads))
}

fn mend_and_renew(relation: Oid, threads: Option<i64>) -> Result<bool> {
    if catalog::class(relation).is_none() {
        return Ok(false);
    }
    lock_as_owner(relation)?;
    tables::sweep()?;
    resolve_again(relation)?;
    markers::remove_needless(relation)?;
    let needs_training =
        || ModelStatus::find(relation).is_some_and(|status| status.needs_training());
    if !needs_training() && !markers::are_missing(relation)? {
        return Ok(false);
    }
    write::lock([relation])?;
    // Whoever held the lock may have done the work.
    if !needs_training() {
        return markers::add(relation).map(|()| false);
    }
    tables::warn_if_published()?;
    if single_table_refresh::alone(relation, threads)? {
        return Ok(true);
    }
    // Planning a query runs some of its tables' code, and unattended that must be their owner's doing.
    if is_joined_to_another_owner(relation)? {
        return Err(Error::new(
            Cause::InsufficientPrivilege,
            "It is joined to a table that has another owner.",
        ));
    }
    train::again(relation, threads).map(|()| true)
}

/// For the update script, which runs as a superuser whoever asked for it. The owners' functions would
/// find that role's temporary objects, so if it has any, the work is left to `monom_refresh`.
pub fn rebind(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    if is_owned(relation) && !session::has_temporary_schema() {
        resolve_again(relation)?;
    }
    Ok(Reply::Nothing)
}

/// Parses the expressions that the binding has no trees for. Their text is old, and any role may have
/// taken a name that has become free since.
fn resolve_again(relation: Oid) -> Result<()> {
    let status = ModelStatus::find(relation);
    let Some(bound) = status.as_ref().and_then(ModelStatus::bound) else {
        return Ok(());
    };
    let mut binding = bound.binding.clone();
    if binding.resolve(relation, bound.model(), OtherRoles::Refused) {
        write::replace_binding(relation, &bound.binding, &binding)?;
    }
    Ok(())
}
