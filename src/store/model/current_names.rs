//! A model under the names that its table's columns have now.
//!
//! A stored model keeps the names that it was trained with, and follows renames by its binding.
//! Whatever leaves the database, or is trained again, has no binding and needs the present names.

use monom_models::join::JoinModel;
use monom_models::table::{Column, TableModel, TableName};
use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::record::TrainingRecord;

use super::bound::BoundModel;
use super::cache;
use crate::pg::access::OpenRelation;
use crate::pg::backend::{fallible, session};
use crate::pg::base::{memory, text};
use crate::pg::catalog::types;
use crate::pg::nodes::{Expr, tree};
use crate::pg::optimizer::deparse;
use crate::pg::{Oid, catalog};
use crate::store::persist::binding::{ParsedExpression, ReadColumn};
use crate::store::persist::join_sets::{Member, member_at};

/// Starts the name of a column whose learned values are no longer the table's, so that none matches it.
pub const LOST: &str = "(lost) ";

pub fn of_table(relation: Oid) -> TableName {
    TableName {
        schema: catalog::schema_name(relation),
        name: catalog::relation_name(relation),
    }
}

/// What to call one of the model's columns when training again. `None` if it is gone.
pub fn of_column(bound: &BoundModel, index: usize) -> Option<String> {
    let column = &bound.model().description.columns[index];
    if !column.is_expression {
        return Some(
            bound
                .binding
                .attribute_now(bound.relation, &column.name)
                .ok()?
                .name,
        );
    }
    let is_there = |read: &ReadColumn| catalog::attribute(bound.relation, read.number).is_some();
    if parsed(bound, index).is_some_and(|parsed| !parsed.reads.iter().all(is_there)) {
        return None;
    }
    // A function that was dropped may have been made again.
    Some(printed(bound, index).unwrap_or_else(|| column.name.clone()))
}

/// A learned expression as SQL, from its tree. `None` if something that it names is gone.
pub fn printed(bound: &BoundModel, index: usize) -> Option<String> {
    let parsed = parsed(bound, index)?;
    // Printing would wait for a lock on the table.
    let _open = OpenRelation::of_user(bound.relation)?;
    let print = || {
        memory::with_current(|memory| {
            let written = Expr::deserialise(&text::to_server(&parsed.written), memory);
            tree::has_printable_constants(written)
                .then(|| deparse::expression(written, bound.relation))
        })
    };
    fallible::attempt(|| session::with_settings(READ_SETTINGS, print)).ok()?
}

fn parsed(bound: &BoundModel, index: usize) -> Option<&ParsedExpression> {
    let columns = bound.binding.resolved(bound.relation)?;
    columns.get(index)?.as_ref().ok()?.expression.as_ref()
}

/// The model's record of its training, with the columns that were asked for.
pub fn record(bound: &BoundModel) -> Option<TrainingRecord> {
    let description = &bound.model().description;
    let mut record = TrainingRecord::from_json(&description.training).ok()?;
    let renamed = |name: String| match description
        .columns
        .iter()
        .position(|column| column.name == name)
    {
        Some(index) => of_column(bound, index),
        None => Some(name),
    };
    record.options.columns = record
        .options
        .columns
        .map(|names| names.into_iter().filter_map(renamed).collect());
    Some(record)
}

pub fn table_model(bound: &BoundModel) -> TableModel {
    let mut model = bound.model().clone();
    for (index, column) in model.description.columns.iter_mut().enumerate() {
        match (bound.why_unusable(index), of_column(bound, index)) {
            (None, Some(name)) => {
                (column.name, column.type_name) = (name, types::name(bound.column(index).type_oid))
            }
            (Some(loss), Some(name)) if !loss.needs_training || is_unparsed(bound, column) => {
                column.name = name
            }
            _ => mark_lost(column),
        }
    }
    if let Some(training) = record(bound).and_then(|record| record.to_json().ok()) {
        model.description.training = training;
    }
    model
}

fn is_unparsed(bound: &BoundModel, column: &Column) -> bool {
    column.is_expression && bound.binding.resolved(bound.relation).is_none()
}

fn mark_lost(column: &mut Column) {
    if !column.name.starts_with(LOST) {
        column.name.insert_str(0, LOST);
    }
    column.is_expression = false;
}

/// What to call a column of a join's key when training again. `None` if it is gone.
pub fn of_key(relation: Oid, column: &Column) -> Option<String> {
    let name = column.name.trim_start_matches(LOST);
    let stored = cache::entry(relation).stored;
    let attribute = match stored.as_ref().and_then(|stored| stored.bound()) {
        Some(bound) if name == column.name => bound.binding.attribute_now(relation, name).ok(),
        _ => catalog::attribute_named(relation, name),
    };
    attribute.map(|attribute| attribute.name)
}

/// Renames the columns of the keys.
pub fn rename_keys(joins: &mut JoinModel, members: &[Member]) {
    joins.rename_keys(|position, column| {
        let Some(relation) = member_at(members, position) else {
            return;
        };
        let Some(bound) = cache::entry(relation)
            .stored
            .and_then(|stored| stored.bound().cloned())
        else {
            return;
        };
        let is_lost = bound.key_attnum(column).is_err();
        column.name = of_key(relation, column).unwrap_or_else(|| std::mem::take(&mut column.name));
        if is_lost {
            mark_lost(column);
        }
    });
}
