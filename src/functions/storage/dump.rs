//! What pg_dump and a restore call. The extension's SQL script explains how they come to.

use std::fmt::Write;

use monom_models::file;
use monom_models::file::ModelFile;
use monom_pipeline::error::{Cause, Error, Result};
use serde_json::{Value, json};

use crate::functions::common::access::{is_owned, lock_as_owner, not_a_table};
use crate::functions::common::status::ModelStatus;
use crate::pg::access::Snapshot;
use crate::pg::backend::{privileges, session};
use crate::pg::base::report;
use crate::pg::fmgr::spi::Parameter::{Bytes, Relation, Text};
use crate::pg::fmgr::{Call, Reply};
use crate::pg::{Oid, catalog};
use crate::store::model::bound::JoinMembership;
use crate::store::model::current_names;
use crate::store::persist::binding::ModelOrigin;
use crate::store::persist::{join_sets, tables};
use crate::store::write::ModelRow;
use crate::store::{markers, write};

/// The rows that pg_dump writes: the models of the tables that the user owns.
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

/// Leaves the call out for a role that may not make it, whose pg_dump would otherwise fail.
pub fn support(call: &Call) -> Result<Reply> {
    let Some(request) = call
        .simplification()
        .filter(|request| !privileges::can_execute(request.function()))
    else {
        return Ok(Reply::Nothing);
    };
    report::warning(&Error::new(
        Cause::InsufficientPrivilege,
        "monom's models are not dumped, because you may not execute monom_internal.dump()",
    ));
    Ok(Reply::SimplifiedToNull(request))
}

/// Column numbers do not survive a restore, so the model travels under its columns' present names.
fn dumped_row(relation: Oid) -> Result<Option<Value>> {
    let sql = "SELECT relation::text, model, unusable, join_set, join_position FROM monom_internal.models WHERE relation = $1";
    let Some([name, model, unusable, join_set, join_position]) =
        tables::execute(sql, &[Relation(relation)])?
            .pop()
            .and_then(|record| <[_; 5]>::try_from(record).ok())
    else {
        return Ok(None);
    };
    let mut row = json!({"relation": name, "model": model, "unusable": unusable, "is_marked": markers::are_dumped(relation)?});
    if let Some(status) = ModelStatus::find(relation) {
        match status
            .bound()
            .map(|bound| (bound, current_names::table_model(bound)))
        {
            Some((bound, renamed))
                if renamed.description.columns != bound.model().description.columns =>
            {
                row["model"] = bytea(&file::write(&[&renamed], None));
            }
            Some(_) => {}
            None => row["unusable"] = json!(status.state().reason()),
        }
    }
    let Some(set) = &join_set else {
        return Ok(Some(row));
    };
    let members = join_sets::members_of(set, Snapshot::Active)?;
    if let Some(mut joins) = join_sets::read_set(set, Snapshot::Active)?
        .filter(|_| members.iter().all(|member| is_owned(member.relation)))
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

/// Takes one row of a dump. The table's rows may come later. Whatever does not fit is stored too.
pub fn restore(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_import()");
    let relation = lock_as_owner(call.relation()?)?;
    // Temporary tables go without a trace, which would leave their models behind.
    if !catalog::class(relation).is_some_and(|class| class.is_table())
        || catalog::schema_name(relation).starts_with("pg_")
    {
        return Err(not_a_table(relation));
    }
    let (model, join_bytes) = (call.bytes(1).unwrap_or_default(), call.bytes(5));
    let joins = join_bytes.and_then(|bytes| ModelFile::from_bytes(bytes).ok()?.joins);
    let position = call
        .integer(4)
        .and_then(|position| position.try_into().ok())
        .filter(|_| joins.is_some());
    let mut join_place = call
        .text(3)
        .zip(position)
        .map(|(set, position)| JoinMembership { set, position });
    if let Some(place) = &mut join_place {
        while is_taken(place, relation)? {
            place.set.push('+');
        }
        let sql = "INSERT INTO monom_internal.join_sets VALUES ($1, $2) ON CONFLICT DO NOTHING";
        tables::execute(sql, &[Text(Some(&place.set)), Bytes(join_bytes)])?;
    }
    let bind = || {
        let file = ModelFile::from_bytes(model)
            .map_err(|why| format!("the stored model is damaged: {why}"))?;
        let model = file
            .tables
            .first()
            .ok_or("the stored model is damaged: it holds no table")?;
        write::bind(
            relation,
            model,
            &write::key_columns(joins.as_ref(), position),
            ModelOrigin::Imported,
        )
    };
    write::put(ModelRow {
        relation,
        model,
        binding: call.text(2).map_or_else(bind, Err),
        join_membership: join_place,
    })?;
    markers::add(relation)?;
    tables::sweep().map(|()| Reply::Nothing)
}

/// Whether a set of joins is another's, or has another table in this place, as when a dump is
/// restored beside the tables that it was taken from.
fn is_taken(place: &JoinMembership, relation: Oid) -> Result<bool> {
    let mut others = join_sets::members_of(&place.set, Snapshot::Latest)?
        .into_iter()
        .filter(|member| member.relation != relation);
    Ok(others.any(|member| member.position == place.position || !is_owned(member.relation)))
}
