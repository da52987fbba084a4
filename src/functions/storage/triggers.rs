//! The functions that the store's trigger and the event triggers call. Only the extension's owner may execute them.
//!
//! Those triggers run as a superuser, whoever gave the command, so no stored text is parsed here.

use monom_pipeline::error::{Cause, Error, Result};
use serde_json::json;

use crate::functions::common::status::ModelStatus;
use crate::functions::common::stored_model;
use crate::pg::access::{FoundRow, Snapshot};
use crate::pg::backend::privileges;
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply};
use crate::pg::nodes::parse;
use crate::pg::{Oid, catalog};
use crate::store::access::{is_owned, require_owner};
use crate::store::persist::tables::field::{BINDING, KEY};
use crate::store::persist::{mapped_copies, tables};
use crate::store::write;

/// Invalidates the caches after a table's row in the store has changed.
pub fn invalidate(call: &Call) -> Result<Reply> {
    tables::announce_change(call.relation()?);
    Ok(Reply::Nothing)
}

/// Returns each trained table with its binding, as last committed.
pub fn read_store(_: &Call) -> Result<Reply> {
    require_owner(tables::require("models")?)?;
    let to_json = |row: &FoundRow| json!({"relation": row.oid(KEY), "binding": row.text(BINDING)});
    let rows = tables::open("models")?.scan(Snapshot::Latest, to_json);
    Ok(Reply::Rows(rows))
}

/// Removes the model of a table that has been dropped.
pub fn forget_dropped_table(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    if catalog::class(relation).is_none() {
        parse::with_parsing_forbidden(|| stored_model::remove(relation))?;
    }
    Ok(Reply::Nothing)
}

/// Records that an ALTER TABLE rewrote the values of some columns to change their type.
pub fn note_retyped(call: &Call) -> Result<Reply> {
    let attnums = call.integers(1).into_iter().map(|attnum| attnum as i16);
    let relation = call.relation()?;
    require_owner(relation)?;
    write::note_retyped(relation, attnums).map(|()| Reply::Nothing)
}

/// Runs before a command that may drop the extension, and has the mapped copies removed at commit if it does.
pub fn expect_drop(_: &Call) -> Result<Reply> {
    mapped_copies::remove_needless_at_commit();
    Ok(Reply::Nothing)
}

/// Runs after DDL, and tells the user, once, which of a model's columns have become unusable.
pub fn report_losses(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    if is_owned(relation) {
        parse::with_parsing_forbidden(|| report_unusable_columns(relation))?;
    }
    Ok(Reply::Nothing)
}

fn report_unusable_columns(relation: Oid) -> Result<()> {
    let status = ModelStatus::find(relation);
    let bound = status.as_ref().and_then(ModelStatus::bound);
    let (Some(status), Some(bound)) = (&status, bound) else {
        return Ok(());
    };
    let mut unusable = status.unusable_columns();
    unusable.retain(|why| why.needs_training && !bound.binding.reported.contains(&why.reason));
    if unusable.is_empty() {
        return Ok(());
    }
    let reasons: Vec<_> = unusable.into_iter().map(|why| why.reason).collect();
    let part = if status.is_unusable() { "" } else { "part of " };
    let table = catalog::relation_name(relation);
    let mut message = format!("monom no longer uses {part}the model of \"{table}\"");
    // The reasons can name the model's expressions, and the command may come from a type's owner and not the table's.
    if privileges::outer_user_has_privs_of(bound.layout.class.owner) {
        message = format!("{message}: {}", reasons.join("; "));
    }
    let mut binding = bound.binding.clone();
    binding.reported.extend(reasons);
    write::replace_binding(relation, &bound.binding, &binding)?;
    let notice = Error::new(Cause::WrongKind, message);
    report::notice_with_detail(&notice.hint("CALL monom_refresh() trains it again."));
    Ok(())
}
