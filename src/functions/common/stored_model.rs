//! Stores and removes models, keeping their joins and markers in step. The caller checks that the user owns the tables.

use monom_models::file;
use monom_models::file::ModelFile;
use monom_models::join::JoinModel;
use monom_models::table::{Column, TableModel};
use monom_pipeline::error::{Cause, Error, Result};

use crate::compat::{markers, old_functions};
use crate::pg::Oid;
use crate::pg::access::{RowKey, StoreTable};
use crate::pg::base::report;
use crate::pg::catalog::{relation_name, types};
use crate::store::model::bound::JoinMembership;
use crate::store::model::column::ColumnFinder;
use crate::store::model::current_names::is_lost;
use crate::store::model::dictionary::TypedDictionary;
use crate::store::persist::binding::{Binding, ModelOrigin, has_learned_type};
use crate::store::persist::{join_sets, mapped_copies, tables};
use crate::store::write;

/// Warns if storing a model would send it to logical replication subscribers.
pub fn warn_if_published() -> Result<()> {
    if old_functions::has_warn_if_published()? {
        tables::execute("SELECT monom_internal.warn_if_published()", &[])?;
    }
    Ok(())
}

/// Stores a file's models and joins, in place of any that the tables have. `relations` holds a table for each of the
/// file's models, or `None` to skip that model and its joins.
pub fn install(
    file: &ModelFile,
    relations: &[Option<Oid>],
    origin_of: impl Fn(Oid) -> ModelOrigin,
) -> Result<()> {
    let targets: Vec<_> = relations.iter().flatten().copied().collect();
    let paired = file.tables.iter().zip(relations);
    let models = paired.filter_map(|(model, relation)| Some((model, (*relation)?)));
    write::lock(targets.iter().copied())?;
    for &relation in &targets {
        drop_joins_to_others(relation, &targets)?;
    }
    let positions = models.clone().map(|(model, _)| file.join_position(model));
    let is_stored = |position| positions.clone().any(|own| own == Some(position));
    let joins = file.joins.clone().and_then(|mut joins| {
        joins.drop_edges(|_, ends| !ends.into_iter().all(is_stored));
        let has_edges = joins.schema().live_edges(|_| true).next().is_some();
        has_edges.then_some(joins)
    });
    let set = joins.as_ref().map(join_sets::add).transpose()?;
    for (model, relation) in models {
        let joined = joins.as_ref().zip(file.join_position(model));
        let joined = joined.filter(|(joins, position)| joins.joins_table(*position));
        check_and_put(relation, model, joined, set.clone(), origin_of(relation))?;
    }
    add_markers_and_delete_orphans(&targets)
}

/// Replaces one table's model alone. `joins` is the join model, adapted to the new model without retraining, with the
/// table's position in it. The caller has locked the models.
pub fn replace_one(
    relation: Oid,
    model: &TableModel,
    joins: Option<(&JoinModel, usize)>,
    origin: ModelOrigin,
) -> Result<()> {
    let set = joins.map(|(joins, _)| join_sets::replace(relation, joins));
    check_and_put(relation, model, joins, set.transpose()?, origin)?;
    add_markers_and_delete_orphans(&[relation])
}

/// The last step of storing models: adds their tables' markers, and deletes the rows that belong to no table.
pub fn add_markers_and_delete_orphans(relations: &[Oid]) -> Result<()> {
    relations.iter().copied().try_for_each(markers::add)?;
    tables::delete_orphans()
}

/// Removes a table's model with its joins and markers. Returns whether the table had a model.
pub fn remove(relation: Oid) -> Result<bool> {
    write::lock([relation])?;
    join_sets::drop_joins(relation, |_, tables| tables.contains(&relation))?;
    let had_model = StoreTable::delete(tables::require("models")?, RowKey::Oid(relation));
    tables::announce_change(relation);
    markers::remove_needless(relation)?;
    mapped_copies::remove_at_commit(relation);
    Ok(had_model)
}

/// Returns the columns of the join keys of the table at a position in a join model.
pub fn key_columns(joined: Option<(&JoinModel, usize)>) -> Vec<&Column> {
    let Some((joins, position)) = joined else {
        return Vec::new();
    };
    let keys = joins.schema().keys.iter();
    let own_keys = keys.filter(|key| key.table == position);
    own_keys.flat_map(|key| &key.columns).collect()
}

/// Binds a model to its table and stores it, or fails if it does not fit. `set` is the ID of its stored joins.
fn check_and_put(
    relation: Oid,
    model: &TableModel,
    joined: Option<(&JoinModel, usize)>,
    set: Option<String>,
    origin: ModelOrigin,
) -> Result<()> {
    let mismatch = |why: String| {
        let table = relation_name(relation);
        let message = format!("the model does not fit \"{table}\": {why}");
        Error::new(Cause::WrongKind, message)
            .hint("A model needs columns of the names, types and order that it was trained on.")
    };
    let keys = key_columns(joined);
    let old = write::stored_binding(relation)?;
    let binding = Binding::new(relation, model, &keys, origin, old).map_err(mismatch)?;
    check_fit(relation, &binding, model, &keys).map_err(mismatch)?;
    let stored = set.zip(joined);
    let membership = stored.map(|(set, (_, position))| JoinMembership { set, position });
    let bytes = file::write(&[model], None);
    write::put(relation, &bytes, Ok(binding), membership)
}

/// Checks that the table has each learned column and join key, except those that were already dropped or retyped when
/// the model was exported.
fn check_fit(
    relation: Oid,
    binding: &Binding,
    model: &TableModel,
    keys: &[&Column],
) -> Result<(), String> {
    let mut finder = ColumnFinder {
        relation,
        binding,
        dependencies: Vec::new(),
    };
    for (index, column) in model.description.columns.iter().enumerate() {
        match finder.find(index, column) {
            Ok(found) => {
                let parsed = TypedDictionary::parse(&found, &model.dictionaries()[index]);
                parsed.map_err(|why| format!("\"{}\" does not fit: {why}", column.name))?;
            }
            Err(why) if why.needs_training && !is_lost(column) => return Err(why.reason),
            Err(_) => {}
        }
    }
    for key in keys.iter().filter(|key| !is_lost(key)) {
        let attribute = binding.attribute(relation, &key.name)?;
        has_learned_type(key, types::base_type(attribute.type_oid))?;
    }
    Ok(())
}

/// Drops a table's joins, with a notice, if its join set includes a table whose model is not being `replaced`.
fn drop_joins_to_others(relation: Oid, replaced: &[Oid]) -> Result<()> {
    let mut members = join_sets::members(relation)?.into_iter();
    let has_others = members.any(|member| !replaced.contains(&member.relation));
    if has_others && join_sets::drop_joins(relation, |_, tables| tables.contains(&relation))? > 0 {
        let table = relation_name(relation);
        report::notice(&format!(
            "the earlier joins of \"{table}\" were dropped with its earlier model"
        ));
    }
    Ok(())
}
