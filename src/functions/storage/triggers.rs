//! What the store's trigger and the event triggers call. Only the extension's owner may.
//!
//! Those triggers run as a superuser for whoever gave the command, so no stored text is parsed here.

use monom_pipeline::error::{Cause, Error, Result};
use serde_json::json;

use crate::functions::common::access::{is_owned, require_owner};
use crate::functions::common::status::ModelStatus;
use crate::pg::access::Snapshot;
use crate::pg::backend::privileges;
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply, grant};
use crate::pg::nodes::parse;
use crate::pg::{Oid, catalog};
use crate::store::persist::tables::field;
use crate::store::persist::{mapped_copies, tables};
use crate::store::write;

/// A table's row in the store has changed.
pub fn invalidate(call: &Call) -> Result<Reply> {
    tables::announce_change(call.relation()?);
    Ok(Reply::Nothing)
}

/// Each trained table with its binding, as last committed.
pub fn read_store(_: &Call) -> Result<Reply> {
    require_owner(tables::require("models")?)?;
    let rows = tables::open("models")?.scan(Snapshot::Latest, |row| {
        json!({"relation": row.oid(field::KEY).map(Oid::to_u32), "binding": row.text(field::BINDING)})
    });
    Ok(Reply::Rows(rows))
}

pub fn forget_dropped_table(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    if catalog::class(relation).is_none() {
        parse::with_parsing_forbidden(|| write::remove(relation))?;
    }
    Ok(Reply::Nothing)
}

pub fn note_retyped(call: &Call) -> Result<Reply> {
    let numbers: Vec<_> = call
        .integers(1)
        .into_iter()
        .map(|number| number as i16)
        .collect();
    let relation = call.relation()?;
    require_owner(relation)?;
    write::note_retyped(relation, &numbers).map(|()| Reply::Nothing)
}

/// Before a command that may drop the extension.
pub fn expect_drop(_: &Call) -> Result<Reply> {
    mapped_copies::remove_needless_at_commit();
    Ok(Reply::Nothing)
}

/// After DDL, says once which parts of a table's model have stopped serving.
pub fn report_losses(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    parse::with_parsing_forbidden(|| report_losses_of(relation))
}

fn report_losses_of(relation: Oid) -> Result<Reply> {
    let status = is_owned(relation)
        .then(|| ModelStatus::find(relation))
        .flatten();
    let Some(bound) = status.as_ref().and_then(ModelStatus::bound) else {
        return Ok(Reply::Nothing);
    };
    let losses = status
        .iter()
        .flat_map(ModelStatus::unusable_columns)
        .filter(|loss| loss.needs_training);
    let untold: Vec<_> = losses
        .map(|loss| loss.reason)
        .filter(|reason| !bound.binding.reported.contains(reason))
        .collect();
    if !untold.is_empty() {
        let part = if status.as_ref().is_some_and(ModelStatus::is_unusable) {
            "the model"
        } else {
            "part of the model"
        };
        let mut message = format!(
            "monom no longer uses {part} of \"{}\"",
            catalog::relation_name(relation)
        );
        // The reasons can name the model's expressions, and the command may be a type's owner's.
        if privileges::outer_user_has_privs_of(bound.layout.class.owner) {
            message = format!("{message}: {}", untold.join("; "));
        }
        let mut told = bound.binding.clone();
        told.reported.extend(untold);
        write::replace_binding(relation, &bound.binding, &told)?;
        report::notice_with_detail(
            &Error::new(Cause::WrongKind, message).hint("CALL monom_refresh() trains it again."),
        );
    }
    Ok(Reply::Nothing)
}

/// Before a `GRANT` or `REVOKE`: version 0.1.0 and its dumps name the training functions without `size`.
pub fn accept_old_signatures(_: &Call) -> Result<Reply> {
    grant::add_text_argument(c"monom_train", 16);
    grant::add_text_argument(c"monom_train_joins", 15);
    Ok(Reply::Nothing)
}
