//! Changing the store. Callers have checked that the user owns every table involved.

use std::collections::BTreeSet;

use monom_models::file::{self, ModelFile};
use monom_models::join::JoinModel;
use monom_models::table::TableModel;
use monom_pipeline::error::{Cause, Error, Result};

use super::change::Baseline;
use super::layout::{self, Layout, Slot};
use super::trained::Binding;
use super::values::Values;
use super::{execute, joined_with};
use crate::pg::expr::Expr;
use crate::pg::spi::Parameter::{self, Bytes, Text};
use crate::pg::{Oid, catalog, locks, report};

/// Waits for whoever is changing these tables' models, or those of the tables joined to them, and
/// keeps others from doing so until the transaction ends.
pub fn lock(relations: impl IntoIterator<Item = Oid>) -> Result<()> {
    let relations: BTreeSet<u32> = relations.into_iter().map(Oid::to_u32).collect();
    let mut held: BTreeSet<u32> = BTreeSet::new();
    // The one that we waited for may have joined more tables to these.
    loop {
        let mut wanted: BTreeSet<u32> = relations.clone();
        for &relation in &relations {
            wanted.extend(
                joined_with(relation.into())?
                    .iter()
                    .map(|own| own.1.to_u32()),
            );
        }
        if wanted.is_subset(&held) {
            return Ok(());
        }
        // In one order for everyone, against deadlocks.
        wanted
            .difference(&held)
            .for_each(|&relation| locks::lock_model(relation.into()));
        held.extend(wanted);
    }
}

/// Checks that a model fits a table, and gives what ties the two together.
pub fn binding(
    relation: Oid,
    model: &TableModel,
    joins: Option<(&JoinModel, usize)>,
    is_fresh: bool,
) -> Result<String, String> {
    let layout: Layout = Layout::new(relation, model)?;
    let is_mutable = |slot: &Slot| {
        slot.expression
            .as_ref()
            .is_some_and(|own| !Expr::restored(own, 1).is_immutable())
    };
    if let Some(column) = layout.slots.iter().position(is_mutable) {
        return Err(format!(
            "the expression {} is not immutable",
            model.description.columns[column].name
        ));
    }
    let mut numbers: Vec<i16> = layout
        .slots
        .iter()
        .flat_map(|slot| slot.reads.clone())
        .collect();
    for ((slot, dictionary), column) in layout
        .slots
        .iter()
        .zip(model.dictionaries())
        .zip(&model.description.columns)
    {
        Values::parse(slot, layout.class.owner, dictionary)
            .map_err(|why| format!("\"{}\" does not fit: {why}", column.name))?;
    }
    for key in joins.iter().flat_map(|(joins, position)| {
        joins
            .schema()
            .keys
            .iter()
            .filter(|key| key.table == *position)
    }) {
        for column in &key.columns {
            numbers.push(layout::plain(relation, column)?.number);
        }
    }
    numbers.sort_unstable();
    numbers.dedup();
    let binding: Binding = Binding {
        columns: numbers
            .into_iter()
            .map(|number| (catalog::attribute_name(relation, number), number))
            .collect(),
        baseline: Baseline::take(relation, layout.class, model.description.rows, is_fresh),
    };
    serde_json::to_string(&binding).map_err(|error| error.to_string())
}

/// Stores a file's tables for the given relations, in place of any models that they have.
pub fn install(file: &ModelFile, relations: &[Option<Oid>], is_fresh: bool) -> Result<()> {
    let present = || {
        file.tables
            .iter()
            .zip(relations)
            .filter_map(|(model, relation)| Some((model, (*relation)?)))
    };
    lock(present().map(|own| own.1))?;
    for (_, relation) in present() {
        leave_joins(relation, &|other| relations.contains(&Some(other)))?;
    }
    let mut joins: Option<JoinModel> = file.joins.clone();
    let is_present =
        |position: usize| present().any(|(model, _)| file.join_position(model) == Some(position));
    joins
        .iter_mut()
        .for_each(|joins| joins.drop_edges(|_, tables| !tables.into_iter().all(is_present)));
    let joins: Option<JoinModel> =
        joins.filter(|joins| joins.schema().live_edges(|_| true).next().is_some());
    let set: Option<String> = joins.as_ref().map(add_join_set).transpose()?;
    for (model, relation) in present() {
        let position: Option<usize> = file
            .join_position(model)
            .filter(|&own| joins.as_ref().is_some_and(|joins| joins.joins_table(own)));
        let binding: String = binding(relation, model, joins.as_ref().zip(position), is_fresh)
            .map_err(|why| {
                Error::new(
                    Cause::WrongKind,
                    format!(
                        "the model does not fit \"{}\": {why}",
                        catalog::relation_name(relation)
                    ),
                )
                .hint("A model needs columns of the names, types and order that it was trained on.")
            })?;
        put(
            relation,
            &file::write(&[model], None),
            &binding,
            None,
            set.as_deref().zip(position),
        )?;
    }
    present().try_for_each(|own| add_markers(own.1))?;
    sweep()
}

pub fn add_markers(relation: Oid) -> Result<()> {
    execute(
        "SELECT monom_internal.add_markers($1::oid)",
        &[Text(Some(&relation.to_u32().to_string()))],
    )
    .map(drop)
}

pub fn put(
    relation: Oid,
    model: &[u8],
    binding: &str,
    unusable: Option<&str>,
    joins: Option<(&str, usize)>,
) -> Result<()> {
    let (relation, position) = (
        relation.to_u32().to_string(),
        joins.map(|own| own.1.to_string()),
    );
    execute(
        "INSERT INTO monom_internal.models VALUES ($1::oid, $2, $3, $4, $5, $6::integer) ON CONFLICT (relation) DO UPDATE
         SET (model, binding, unusable, join_set, join_position) = ($2, $3, $4, $5, $6::integer)",
        &[Text(Some(&relation)), Bytes(Some(model)), Text(Some(binding)), Text(unusable), Text(joins.map(|own| own.0)), Text(position.as_deref())],
    )
    .map(drop)
}

fn add_join_set(joins: &JoinModel) -> Result<String> {
    let sql: &str =
        "INSERT INTO monom_internal.join_sets VALUES (gen_random_uuid(), $1) RETURNING id";
    monom_pipeline::database::parse(
        execute(sql, &[Bytes(Some(&file::write(&[], Some(joins))))])?[0][0].as_deref(),
    )
}

/// The stored joins of a table, if they can be read.
pub fn stored_joins(relation: Oid) -> Result<Option<JoinModel>> {
    let sql: &str = "SELECT s.model FROM monom_internal.models m JOIN monom_internal.join_sets s ON s.id = m.join_set WHERE relation = $1::oid";
    Ok(super::bytes(sql, relation)?.and_then(|bytes| ModelFile::from_bytes(&bytes).ok()?.joins))
}

/// Removes the joins, among those that the table shares, that `is_dropped` picks by their place
/// and their tables. A table with no join left goes its own way. Gives how many were removed.
pub fn drop_joins(
    relation: Oid,
    is_dropped: &dyn Fn(usize, [Option<Oid>; 2]) -> bool,
) -> Result<usize> {
    let members: Vec<(usize, Oid)> = joined_with(relation)?;
    let at = |position: usize| {
        members
            .iter()
            .find(|own| own.0 == position)
            .map(|own| own.1)
    };
    let mut joins: Option<JoinModel> = stored_joins(relation)?;
    let live = |joins: &Option<JoinModel>| {
        joins
            .iter()
            .map(|own| {
                own.schema()
                    .live_edges(|position| at(position).is_some())
                    .count()
            })
            .sum::<usize>()
    };
    let before: usize = live(&joins);
    joins.iter_mut().for_each(|joins| {
        joins.drop_edges(|edge, tables| {
            tables.map(at).contains(&None) || is_dropped(edge, tables.map(at))
        })
    });
    let set: Option<String> = joins
        .as_ref()
        .filter(|_| live(&joins) > 0)
        .map(add_join_set)
        .transpose()?;
    for (position, member) in &members {
        let set: Option<&str> = set.as_deref().filter(|_| {
            joins
                .as_ref()
                .is_some_and(|joins| joins.joins_table(*position))
        });
        let parameters: [Parameter<'_>; 2] = [Text(Some(&member.to_u32().to_string())), Text(set)];
        execute(
            "UPDATE monom_internal.models SET join_set = $2 WHERE relation = $1::oid",
            &parameters,
        )?;
    }
    sweep()?;
    Ok(before - live(&joins))
}

/// Takes a table out of its joins, and says so if that loses one to a table that does not `follow` it.
fn leave_joins(relation: Oid, follows: &dyn Fn(Oid) -> bool) -> Result<()> {
    if joined_with(relation)?.iter().any(|own| !follows(own.1))
        && drop_joins(relation, &|_, tables| tables.contains(&Some(relation)))? > 0
    {
        report::notice(&format!(
            "the earlier joins of \"{}\" were dropped with its earlier model",
            catalog::relation_name(relation)
        ));
    }
    Ok(())
}

/// Whether the table had a model.
pub fn remove(relation: Oid) -> Result<bool> {
    lock([relation])?;
    drop_joins(relation, &|_, tables| tables.contains(&Some(relation)))?;
    let oid: String = relation.to_u32().to_string();
    let removed = execute(
        "DELETE FROM monom_internal.models WHERE relation = $1::oid RETURNING true",
        &[Text(Some(&oid))],
    )?;
    execute(
        "SELECT monom_internal.remove_markers($1::oid)",
        &[Text(Some(&oid))],
    )?;
    sweep().map(|()| !removed.is_empty())
}

pub fn sweep() -> Result<()> {
    execute("SELECT monom_internal.sweep()", &[]).map(drop)
}
