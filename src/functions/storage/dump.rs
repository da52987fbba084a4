//! The functions through which pg_dump writes models and a restore reads them. The SQL script sets up those calls.

use std::fmt::Write;

use monom_models::file;
use monom_models::file::ModelFile;
use monom_pipeline::error::{Cause, Error, Result};
use serde_json::{Value, json};

use crate::compat::markers;
use crate::functions::common::status::ModelStatus;
use crate::functions::common::stored_model;
use crate::pg::access::Snapshot;
use crate::pg::backend::{privileges, transaction};
use crate::pg::base::report;
use crate::pg::fmgr::spi::Parameter::{Bytes, Relation, Text};
use crate::pg::fmgr::{Call, Reply};
use crate::pg::{Oid, catalog};
use crate::store::access::{is_owned, lock_as_owner, not_a_table};
use crate::store::model::bound::JoinMembership;
use crate::store::model::current_names;
use crate::store::persist::binding::{Binding, ModelOrigin};
use crate::store::persist::{join_sets, tables};
use crate::store::write;

/// `monom_internal.dump()`: returns the rows that pg_dump writes, one for each of the user's models.
pub fn dump(_: &Call) -> Result<Reply> {
    let mut rows = Vec::new();
    for relation in tables::trained_relations()? {
        if is_owned(relation) {
            rows.extend(dumped_row(relation)?);
        } else if privileges::can_read(relation, Oid::INVALID, std::iter::once(0)) {
            let table = catalog::relation_name(relation);
            let message =
                format!("the model of \"{table}\" is not dumped, because you do not own the table");
            report::warning(&Error::new(Cause::InsufficientPrivilege, message));
        }
    }
    Ok(Reply::Rows(rows))
}

/// The support function of [`dump`]. It replaces the call with NULL for a role that may not execute it, whose pg_dump
/// would otherwise fail.
pub fn support(call: &Call) -> Result<Reply> {
    let request = call.simplification();
    let Some(request) = request.filter(|request| !privileges::can_execute(request.function()))
    else {
        return Ok(Reply::Nothing);
    };
    let message =
        "monom's models are not dumped, because you may not execute monom_internal.dump()";
    report::warning(&Error::new(Cause::InsufficientPrivilege, message));
    Ok(Reply::SimplifiedToNull(request))
}

/// Returns a table's row for a dump. Attnums do not survive a restore, so the model is written under current names.
/// Its joins are included only if the user owns all of their tables.
fn dumped_row(relation: Oid) -> Result<Option<Value>> {
    let sql = "SELECT relation::text, model, unusable, join_set, join_position FROM monom_internal.models WHERE relation = $1";
    let records = tables::execute(sql, &[Relation(relation)])?;
    let Some([name, model, unusable, join_set, join_position]) = records.first().map(Vec::as_slice)
    else {
        return Ok(None);
    };
    let mut row = json!({"relation": name, "model": model, "unusable": unusable, "is_marked": markers::are_dumped(relation)?});
    if let Some(status) = ModelStatus::find(relation) {
        if let Some(bound) = status.bound() {
            let renamed = current_names::table_model(bound);
            if renamed.description.columns != bound.model().description.columns {
                row["model"] = bytea(&file::write(&[&renamed], None));
            }
        } else {
            row["unusable"] = json!(status.state().reason());
        }
    }
    let Some(set) = join_set else {
        return Ok(Some(row));
    };
    let members = join_sets::members_of(set, Snapshot::Active)?;
    if let Some(mut joins) = join_sets::read_set(set, Snapshot::Active)?
        && members.iter().all(|member| is_owned(member.relation))
    {
        current_names::rename_keys(&mut joins, &members);
        row["joins"] = bytea(&file::write(&[], Some(&joins)));
        (row["join_set"], row["join_position"]) = (json!(join_set), json!(join_position));
    }
    Ok(Some(row))
}

fn bytea(bytes: &[u8]) -> Value {
    let mut text = "\\x".to_owned();
    bytes.iter().for_each(|byte| _ = write!(text, "{byte:02x}"));
    Value::String(text)
}

/// `monom_internal.restore()`: stores one row of a dump, perhaps before the table's own rows are restored. A model that
/// is damaged or does not fit is stored too, so that the restore succeeds.
pub fn restore(call: &Call) -> Result<Reply> {
    transaction::require_writable(c"monom_import()");
    let relation = lock_as_owner(call.relation()?)?;
    // A temporary table is dropped without firing a trigger, which would leave its model behind.
    if !catalog::class(relation).is_some_and(|class| class.is_table())
        || catalog::schema_name(relation).starts_with("pg_")
    {
        return Err(not_a_table(relation));
    }
    let (model, join_bytes) = (call.bytes(1).unwrap_or_default(), call.bytes(5));
    let joins = join_bytes.and_then(|bytes| ModelFile::from_bytes(bytes).ok()?.joins);
    let position = call.integer(4).and_then(|n| usize::try_from(n).ok());
    let stored = call.text(3).zip(position).filter(|_| joins.is_some());
    let mut membership = stored.map(|(set, position)| JoinMembership { set, position });
    if let Some(membership) = &mut membership {
        while is_taken(membership, relation)? {
            membership.set.push('+');
        }
        let sql = "INSERT INTO monom_internal.join_sets VALUES ($1, $2) ON CONFLICT DO NOTHING";
        tables::execute(sql, &[Text(Some(&membership.set)), Bytes(join_bytes)])?;
    }
    let keys = stored_model::key_columns(joins.as_ref().zip(position));
    let bind = || {
        let damaged = |why: &str| format!("the stored model is damaged: {why}");
        let file = ModelFile::from_bytes(model).map_err(|why| damaged(&why.to_string()))?;
        let model = file.tables.first().ok_or(damaged("it holds no table"))?;
        Binding::new(relation, model, &keys, ModelOrigin::Imported, None)
    };
    let binding = call.text(2).map_or_else(bind, Err);
    write::put(relation, model, binding, membership)?;
    stored_model::add_markers_and_delete_orphans(&[relation]).map(|()| Reply::Nothing)
}

/// Whether a join set's ID is in use by another user's tables, or by another table at this position. That happens when
/// a dump is restored beside the tables that it was taken from.
fn is_taken(membership: &JoinMembership, relation: Oid) -> Result<bool> {
    let members = join_sets::members_of(&membership.set, Snapshot::Latest)?;
    let mut others = members.iter().filter(|member| member.relation != relation);
    Ok(others.any(|member| member.position == membership.position || !is_owned(member.relation)))
}
