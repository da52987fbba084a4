//! `monom_export` and `monom_import`.

use monom_models::file;
use monom_models::file::ModelFile;
use monom_pipeline::catalog::Table;
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::record::TrainingRecord;

use crate::functions::common::access::{is_owned, lock_as_owner, no_model};
use crate::functions::common::status::ModelStatus;
use crate::functions::common::table_reading::read;
use crate::pg::backend::session;
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply};
use crate::pg::{Oid, catalog};
use crate::store::model::current_names;
use crate::store::persist::binding::ModelOrigin;
use crate::store::persist::{join_sets, tables};
use crate::store::write;

/// The table's model first, then those of the tables joined to it, all under their present names.
pub fn export(call: &Call) -> Result<Reply> {
    let relation = lock_as_owner(call.relation()?)?;
    let mut members = join_sets::members(relation)?;
    if !members.iter().all(|member| is_owned(member.relation)) {
        report::notice("the joins are left out, because you do not own every table in them");
        members.clear();
    }
    let neighbours = members
        .iter()
        .map(|member| member.relation)
        .filter(|&member| member != relation);
    let mut models = Vec::new();
    for table in std::iter::once(relation).chain(neighbours) {
        let mut model = ModelStatus::find(table)
            .ok_or_else(|| no_model(table))?
            .model_under_current_names()?;
        model.description.table = current_names::of_table(table);
        models.push(model);
    }
    let mut joins = join_sets::read(relation)?.filter(|_| !members.is_empty());
    if let Some(joins) = &mut joins {
        joins.rename_tables(|position| {
            join_sets::member_at(&members, position).map(current_names::of_table)
        });
        current_names::rename_keys(joins, &members);
    }
    Ok(Reply::Bytes(file::write(
        &models.iter().collect::<Vec<_>>(),
        joins.as_ref(),
    )))
}

pub fn import(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_import()");
    let relation = lock_as_owner(call.relation()?)?;
    let file = ModelFile::from_bytes(call.bytes(1).ok_or_else(|| refusal("it is NULL"))?)
        .map_err(refusal)?;
    let records = file.tables.iter().map(|model| &model.description.training);
    for training in records.chain(file.joins.as_ref().map(|joins| &joins.training)) {
        TrainingRecord::from_json(training).map_err(|error| refusal(error.message))?;
    }
    let relations = relations_for(&file, relation)?;
    read(&[], 1, |context| {
        relations
            .iter()
            .flatten()
            .try_for_each(|table| Table::describe(context.database, table.to_u32()).map(drop))
    })?;
    tables::warn_if_published()?;
    write::install(&file, &relations, |_| ModelOrigin::Imported).map(|()| Reply::Nothing)
}

fn refusal(why: impl std::fmt::Display) -> Error {
    Error::new(Cause::BadInput, format!("cannot import the model: {why}"))
        .hint("Pass a whole file from monom_export() or monom-trainer.")
}

/// A table for each of the file's models. `relation` takes the model of its own name, or else the
/// first. The others are found by name: beside it if they were beside that one, and otherwise in their
/// own schemas.
fn relations_for(file: &ModelFile, relation: Oid) -> Result<Vec<Option<Oid>>> {
    let target = current_names::of_table(relation);
    let names: Vec<_> = file
        .tables
        .iter()
        .map(|model| &model.description.table)
        .collect();
    let same_name = || names.iter().position(|table| table.name == target.name);
    let taken = names
        .iter()
        .position(|&table| *table == target)
        .or_else(same_name)
        .unwrap_or(0);
    let home = &names
        .get(taken)
        .ok_or_else(|| refusal("it holds no table"))?
        .schema;
    let mut relations = Vec::new();
    for (at, table) in names.iter().enumerate() {
        let schema = if table.schema == *home {
            &target.schema
        } else {
            &table.schema
        };
        let is_free = |found: &Oid| *found != relation && !relations.contains(&Some(*found));
        let found = if at == taken {
            Some(relation)
        } else {
            catalog::find_relation(schema, &table.name).filter(is_free)
        };
        if found.is_none() {
            report::notice(&format!(
                "left out the model of \"{}\" and its joins: there is no such table",
                table.name
            ));
        }
        relations.push(found.map(lock_as_owner).transpose()?);
    }
    Ok(relations)
}
