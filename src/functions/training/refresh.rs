//! Refreshes one table's model, for `monom_refresh` and the background worker.

use monom_pipeline::error::{Cause, Error, Result};

use super::{run, single_table_refresh};
use crate::compat::markers;
use crate::compat::rebind_0_2;
use crate::functions::common::status::ModelStatus;
use crate::functions::common::stored_model;
use crate::functions::common::table_reading::is_joined_to_another_owner;
use crate::pg::access::yield_to_ddl;
use crate::pg::backend::{subtransaction, transaction};
use crate::pg::base::{error_boundary, report};
use crate::pg::fmgr::{Call, Reply};
use crate::pg::nodes::OtherRoles;
use crate::pg::{Oid, catalog};
use crate::store::access::{is_owned, lock_as_owner, require_owner};
use crate::store::persist::tables;
use crate::store::write;

/// Implements one step of `monom_refresh`. A failure becomes a warning, so that the other models are still refreshed.
pub fn refresh_or_warn(call: &Call) -> Result<Reply> {
    transaction::require_writable(c"monom_refresh()");
    let relation = call.relation()?;
    if catalog::class(relation).is_some() {
        require_owner(relation)?;
    }
    let work = || refresh(relation, None).unwrap_or_else(|error| error_boundary::raise(error));
    if let Err(why) = subtransaction::attempt(work) {
        report::warning(&failure_warning(&catalog::relation_name(relation), why));
    }
    Ok(Reply::Nothing)
}

/// Implements `monom_internal.rebind`, for an old update script.
pub fn rebind(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    rebind_0_2::rebind(relation, is_owned(relation), resolve_expressions)
}

/// Builds the warning for a refresh that failed.
pub fn failure_warning(table: &str, why: String) -> Error {
    let message = format!("could not refresh the model of \"{table}\"");
    let hint = "The stale model stays. Train the table with monom_train().";
    Error::new(Cause::Internal, message).detail(why).hint(hint)
}

/// Repairs what needs no training, such as markers, and then retrains the model if it is stale or partly unusable.
/// Returns whether it retrained. `threads` overrides the stored option.
pub fn refresh(relation: Oid, threads: Option<i64>) -> Result<bool> {
    yield_to_ddl::run(|| {
        if catalog::class(relation).is_none() {
            return Ok(false);
        }
        lock_as_owner(relation)?;
        tables::delete_orphans()?;
        resolve_expressions(relation)?;
        markers::remove_needless(relation)?;
        if !needs_training(relation) && !markers::are_missing(relation)? {
            return Ok(false);
        }
        write::lock([relation])?;
        // Another backend may have retrained the model while we waited for the lock.
        if !needs_training(relation) {
            return markers::add(relation).map(|()| false);
        }
        stored_model::warn_if_published()?;
        if single_table_refresh::try_refresh(relation, threads)? {
            return Ok(true);
        }
        // Planning a query can run its tables' code, and an unattended refresh may do so only as their owner.
        if is_joined_to_another_owner(relation)? {
            let message = "It is joined to a table that has another owner.";
            return Err(Error::new(Cause::InsufficientPrivilege, message));
        }
        run::retrain(relation, threads).map(|()| true)
    })
}

/// Whether the table has a model that is stale or partly unusable.
pub fn needs_training(relation: Oid) -> bool {
    ModelStatus::find(relation).is_some_and(|status| status.needs_training())
}

/// Parses the model's expressions for which its binding has no tree. Other roles' objects are refused, because any
/// role may have taken a name that has become free since the text was written.
fn resolve_expressions(relation: Oid) -> Result<()> {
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
