//! `monom_export()` and `monom_import()`, which move models between databases as files.

use monom_models::file;
use monom_models::file::ModelFile;
use monom_pipeline::catalog::Table;
use monom_pipeline::error::{Error, Result};
use monom_pipeline::record::TrainingRecord;

use crate::functions::common::status::ModelStatus;
use crate::functions::common::stored_model;
use crate::functions::common::table_reading::read;
use crate::pg::backend::transaction;
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply};
use crate::pg::{Oid, catalog};
use crate::store::access::{is_owned, lock_as_owner, no_model};
use crate::store::model::current_names::{rename_keys, table_name};
use crate::store::persist::binding::ModelOrigin;
use crate::store::persist::join_sets;

/// Returns a file of the table's model, those of the tables joined to it, and their joins, all under current names.
pub fn export(call: &Call) -> Result<Reply> {
    let relation = lock_as_owner(call.relation()?)?;
    let mut members = join_sets::members(relation)?;
    if !members.iter().all(|member| is_owned(member.relation)) {
        report::notice("the joins are left out, because you do not own every table in them");
        members.clear();
    }
    let joined = members.iter().map(|member| member.relation);
    let mut models = Vec::new();
    for table in std::iter::once(relation).chain(joined.filter(|&table| table != relation)) {
        let status = ModelStatus::find(table).ok_or_else(|| no_model(table))?;
        let mut model = status.model_under_current_names()?;
        model.description.table = table_name(table);
        models.push(model);
    }
    let mut joins = join_sets::read(relation)?.filter(|_| !members.is_empty());
    if let Some(joins) = &mut joins {
        joins.rename_tables(|position| join_sets::member_at(&members, position).map(table_name));
        rename_keys(joins, &members);
    }
    let models: Vec<_> = models.iter().collect();
    Ok(Reply::Bytes(file::write(&models, joins.as_ref())))
}

/// Checks a file, finds a table for each of its models, and stores them.
pub fn import(call: &Call) -> Result<Reply> {
    transaction::require_writable(c"monom_import()");
    let relation = lock_as_owner(call.relation()?)?;
    let bytes = call.bytes(1).ok_or_else(|| refusal("it is NULL"))?;
    let file = ModelFile::from_bytes(bytes).map_err(refusal)?;
    let records = file.tables.iter().map(|model| &model.description.training);
    for training in records.chain(file.joins.as_ref().map(|joins| &joins.training)) {
        TrainingRecord::from_json(training).map_err(|error| refusal(error.message))?;
    }
    let relations = relations_for(&file, relation)?;
    // Describing a table fails if it is of a kind that cannot have a model.
    read(&[], 1, |context| {
        let describe = |table: &Oid| Table::describe(context.database, table.to_u32()).map(drop);
        relations.iter().flatten().try_for_each(describe)
    })?;
    stored_model::warn_if_published()?;
    stored_model::install(&file, &relations, |_| ModelOrigin::Imported).map(|()| Reply::Nothing)
}

fn refusal(why: impl std::fmt::Display) -> Error {
    Error::bad_input(format!("cannot import the model: {why}"))
        .hint("Pass a whole file from monom_export() or monom-trainer.")
}

/// Finds and locks a table for each of the file's models. `relation` takes the model of its name, or else the first.
/// The other tables are looked up by name: in `relation`'s schema if they were in that model's, or else in their own.
fn relations_for(file: &ModelFile, relation: Oid) -> Result<Vec<Option<Oid>>> {
    let target = table_name(relation);
    let names = || file.tables.iter().map(|model| &model.description.table);
    let exact = names().position(|table| *table == target);
    let same_name = names().position(|table| table.name == target.name);
    let own_index = exact.or(same_name).unwrap_or(0);
    let own_name = names().nth(own_index);
    let own_schema = &own_name.ok_or_else(|| refusal("it holds no table"))?.schema;
    let mut relations = Vec::new();
    for (index, table) in names().enumerate() {
        let is_free = |found: &Oid| *found != relation && !relations.contains(&Some(*found));
        let find_in = |schema| catalog::find_relation(schema, &table.name).filter(is_free);
        let found = if index == own_index {
            Some(relation)
        } else if table.schema == *own_schema {
            find_in(&target.schema)
        } else {
            find_in(&table.schema)
        };
        if found.is_none() {
            let name = &table.name;
            report::notice(&format!(
                "left out the model of \"{name}\" and its joins: there is no such table"
            ));
        }
        relations.push(found.map(lock_as_owner).transpose()?);
    }
    Ok(relations)
}
