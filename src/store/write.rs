//! Changing the stored models. Callers have checked that the user owns every table involved.

use std::collections::BTreeSet;

use monom_models::file;
use monom_models::file::ModelFile;
use monom_models::join::JoinModel;
use monom_models::table::{Column, TableModel};
use monom_pipeline::error::{Cause, Error, Result};

use super::markers;
use super::model::bound::JoinMembership;
use super::model::column::{ColumnFinder, UnusableColumn};
use super::model::current_names::LOST;
use super::model::dictionary::TypedDictionary;
use super::persist::binding::{Binding, ModelOrigin, has_learned_type};
use super::persist::tables::{execute, field};
use super::persist::{join_sets, mapped_copies, tables};
use crate::pg::access::{RowKey, StoreTable, yield_to_ddl};
use crate::pg::backend::locks;
use crate::pg::base::report;
use crate::pg::catalog::types;
use crate::pg::fmgr::spi::Parameter::{Bytes, Relation, Text};
use crate::pg::{Oid, catalog};

/// A row of `monom_internal.models`.
pub struct ModelRow<'a> {
    pub relation: Oid,
    pub model: &'a [u8],
    /// Or why the model is unusable.
    pub binding: Result<Binding, String>,
    pub join_membership: Option<JoinMembership>,
}

/// Waits for whoever is changing these tables' models, or those of the tables joined to them, and
/// keeps others from doing so until the transaction ends.
pub fn lock(relations: impl IntoIterator<Item = Oid>) -> Result<()> {
    let relations: BTreeSet<_> = relations.into_iter().map(Oid::to_u32).collect();
    let mut held = BTreeSet::new();
    // The one that we waited for may have joined more tables to these.
    loop {
        let mut wanted = relations.clone();
        for &relation in &relations {
            wanted.extend(
                join_sets::members(relation.into())?
                    .iter()
                    .map(|member| member.relation.to_u32()),
            );
        }
        if wanted.is_subset(&held) {
            return Ok(());
        }
        yield_to_ddl::note_held_locks();
        // In one order for everyone, against deadlocks.
        wanted
            .difference(&held)
            .for_each(|&relation| locks::lock_model(relation.into()));
        held.extend(wanted);
    }
}

/// Stores a file's tables for the given relations, in place of any models that they have.
pub fn install(
    file: &ModelFile,
    relations: &[Option<Oid>],
    origin_of: impl Fn(Oid) -> ModelOrigin,
) -> Result<()> {
    let present = || {
        file.tables
            .iter()
            .zip(relations)
            .filter_map(|(model, relation)| Some((model, (*relation)?)))
    };
    lock(relations.iter().flatten().copied())?;
    for &relation in relations.iter().flatten() {
        leave_joins(relation, relations)?;
    }
    let is_present =
        |position: usize| present().any(|(model, _)| file.join_position(model) == Some(position));
    let joins = file.joins.clone().and_then(|mut joins| {
        joins.drop_edges(|_, positions| !positions.into_iter().all(is_present));
        let has_edges = joins.schema().live_edges(|_| true).next().is_some();
        has_edges.then_some(joins)
    });
    let set = joins.as_ref().map(join_sets::add).transpose()?;
    for (model, relation) in present() {
        let is_joined = |&position: &usize| {
            joins
                .as_ref()
                .is_some_and(|joins| joins.joins_table(position))
        };
        let position = file.join_position(model).filter(is_joined);
        let keys = key_columns(joins.as_ref(), position);
        let join_place = set
            .clone()
            .zip(position)
            .map(|(set, position)| JoinMembership { set, position });
        put_model(relation, model, &keys, origin_of(relation), join_place)?;
    }
    relations
        .iter()
        .flatten()
        .try_for_each(|&relation| markers::add(relation))?;
    tables::sweep()
}

/// Stores a table's new model alone, with the joins that have been carried over to it and its position
/// in them. The caller has locked the models.
pub fn renew(
    relation: Oid,
    model: &TableModel,
    joins: Option<(&JoinModel, usize)>,
    origin: ModelOrigin,
) -> Result<()> {
    let (mut keys, mut join_place) = (Vec::new(), None);
    if let Some((joins, position)) = joins {
        keys = key_columns(Some(joins), Some(position));
        let set = join_sets::replace(relation, joins)?;
        join_place = Some(JoinMembership { set, position });
    }
    put_model(relation, model, &keys, origin, join_place)?;
    markers::add(relation)?;
    tables::sweep()
}

fn put_model(
    relation: Oid,
    model: &TableModel,
    keys: &[&Column],
    origin: ModelOrigin,
    join_place: Option<JoinMembership>,
) -> Result<()> {
    let binding = bind(relation, model, keys, origin)
        .and_then(|binding| check_fit(relation, &binding, model, keys).map(|()| binding))
        .map_err(|why| {
            let table = catalog::relation_name(relation);
            Error::new(
                Cause::WrongKind,
                format!("the model does not fit \"{table}\": {why}"),
            )
            .hint("A model needs columns of the names, types and order that it was trained on.")
        })?;
    put(ModelRow {
        relation,
        model: &file::write(&[model], None),
        binding: Ok(binding),
        join_membership: join_place,
    })
}

/// The columns of the keys of one of a join model's tables.
pub fn key_columns(joins: Option<&JoinModel>, position: Option<usize>) -> Vec<&Column> {
    let keys = joins.into_iter().flat_map(|joins| &joins.schema().keys);
    keys.filter(|key| Some(key.table) == position)
        .flat_map(|key| &key.columns)
        .collect()
}

pub fn bind(
    relation: Oid,
    model: &TableModel,
    keys: &[&Column],
    origin: ModelOrigin,
) -> Result<Binding, String> {
    let class = catalog::class(relation).ok_or("the table is gone")?;
    Ok(Binding::new(relation, class, model, keys, origin))
}

/// Every column must be there, but for those that were lost before the model was exported.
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
            Err(UnusableColumn {
                reason,
                needs_training: true,
            }) if !column.name.starts_with(LOST) => return Err(reason),
            Err(_) => {}
        }
    }
    let mut kept_keys = keys.iter().filter(|column| !column.name.starts_with(LOST));
    kept_keys.try_for_each(|column| {
        has_learned_type(
            column,
            types::base_type(binding.attribute(relation, &column.name)?.type_oid),
        )
    })
}

pub fn put(row: ModelRow<'_>) -> Result<()> {
    mapped_copies::remove_at_commit(row.relation);
    let binding = row
        .binding
        .as_ref()
        .map(Binding::to_json)
        .unwrap_or_default();
    let position = row
        .join_membership
        .as_ref()
        .map(|place| place.position.to_string());
    execute(
        "INSERT INTO monom_internal.models VALUES ($1, $2, $3, $4, $5, $6::integer) ON CONFLICT (relation) DO UPDATE
         SET (model, binding, unusable, join_set, join_position) = ($2, $3, $4, $5, $6::integer)",
        &[
            Relation(row.relation),
            Bytes(Some(row.model)),
            Text(Some(&binding)),
            Text(row.binding.as_ref().err().map(String::as_str)),
            Text(row.join_membership.as_ref().map(|place| place.set.as_str())),
            Text(position.as_deref()),
        ],
    )
    .map(drop)
}

/// Changes a binding, unless someone has stored another since `old` was read.
pub fn replace_binding(relation: Oid, old: &Binding, new: &Binding) -> Result<()> {
    if stored_binding(relation)?.is_some_and(|stored| stored.baseline == old.baseline) {
        tables::set_text(relation, field::BINDING, Some(&new.to_json()))?;
    }
    Ok(())
}

/// Notes that the values of some columns were rewritten to change their type.
pub fn note_retyped(relation: Oid, numbers: &[i16]) -> Result<()> {
    let Some(mut binding) = stored_binding(relation)? else {
        return Ok(());
    };
    binding.add_retyped(numbers);
    tables::set_text(relation, field::BINDING, Some(&binding.to_json()))
}

fn stored_binding(relation: Oid) -> Result<Option<Binding>> {
    let json = tables::text(relation, field::BINDING)?;
    Ok(json.and_then(|json| Binding::from_json(&json).ok()))
}

/// Takes a table out of its joins, and says so if that loses one to a table that is not `replaced` too.
fn leave_joins(relation: Oid, replaced: &[Option<Oid>]) -> Result<()> {
    let leaves_others = join_sets::members(relation)?
        .iter()
        .any(|member| !replaced.contains(&Some(member.relation)));
    if leaves_others && join_sets::drop_joins(relation, |_, tables| tables.contains(&relation))? > 0
    {
        let table = catalog::relation_name(relation);
        report::notice(&format!(
            "the earlier joins of \"{table}\" were dropped with its earlier model"
        ));
    }
    Ok(())
}

/// Gives whether the table had a model.
pub fn remove(relation: Oid) -> Result<bool> {
    lock([relation])?;
    join_sets::drop_joins(relation, |_, tables| tables.contains(&relation))?;
    let had_model = StoreTable::delete(tables::require("models")?, RowKey::Oid(relation));
    tables::announce_change(relation);
    markers::remove_needless(relation)?;
    mapped_copies::remove_at_commit(relation);
    Ok(had_model)
}
