//! Translates a model's column names into the names that those columns have now.
//!
//! A stored model keeps the names that it was trained with, and follows renames through its binding. A model that is
//! exported, dumped or trained again leaves its binding behind, and so needs the current names.

use monom_models::join::JoinModel;
use monom_models::table::{Column, TableModel, TableName};
use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::record::TrainingRecord;

use super::bound::BoundModel;
use super::cache;
use crate::pg::access::OpenRelation;
use crate::pg::backend::{fallible, guc};
use crate::pg::base::{memory, text};
use crate::pg::catalog::types;
use crate::pg::nodes::{Expr, tree};
use crate::pg::{Oid, catalog};
use crate::store::persist::join_sets::{Member, member_at};
use crate::store::persist::resolved::{ParsedExpression, ReadColumn};

/// Starts the name of a column whose learned values are no longer the table's, so that no real column matches it.
const LOST_PREFIX: &str = "(lost) ";

pub fn table_name(relation: Oid) -> TableName {
    TableName {
        schema: catalog::schema_name(relation),
        name: catalog::relation_name(relation),
    }
}

/// Returns the current name or SQL of one of the model's columns, or `None` if a column that it needs was dropped.
pub fn of_column(bound: &BoundModel, index: usize) -> Option<String> {
    let (column, relation) = (&bound.model().description.columns[index], bound.relation);
    if !column.is_expression {
        let attribute = bound.binding.current_attribute(relation, &column.name);
        return Some(attribute.ok()?.name);
    }
    let exists = |read: &ReadColumn| catalog::attribute(relation, read.attnum).is_some();
    if parsed_expression(bound, index).is_some_and(|parsed| !parsed.reads.iter().all(exists)) {
        return None;
    }
    // The old text may still parse, if a function was dropped and then created again.
    Some(expression_sql(bound, index).unwrap_or_else(|| column.name.clone()))
}

/// Deparses a learned expression from its stored tree. Returns `None` if an object that it names is gone.
pub fn expression_sql(bound: &BoundModel, index: usize) -> Option<String> {
    let parsed = parsed_expression(bound, index)?;
    // Deparsing would wait for a lock on the table.
    let _open = OpenRelation::of_user(bound.relation)?;
    let print = || {
        memory::with_current(|memory| {
            let written = Expr::deserialise(&text::to_server(&parsed.written), memory);
            tree::has_printable_constants(written).then(|| written.deparse(bound.relation))
        })
    };
    fallible::attempt(|| guc::with_settings(READ_SETTINGS, print)).ok()?
}

fn parsed_expression(bound: &BoundModel, index: usize) -> Option<&ParsedExpression> {
    let columns = bound.binding.resolved(bound.relation)?;
    columns.get(index)?.as_ref().ok()?.expression.as_ref()
}

/// Returns the model's training record, with current names in its `columns` option.
pub fn record(bound: &BoundModel) -> Option<TrainingRecord> {
    let learned = &bound.model().description.columns;
    let mut record = TrainingRecord::from_json(&bound.model().description.training).ok()?;
    let renamed = |name: String| match learned.iter().position(|column| column.name == name) {
        Some(index) => of_column(bound, index),
        None => Some(name),
    };
    if let Some(names) = &mut record.options.columns {
        *names = names.drain(..).filter_map(renamed).collect();
    }
    Some(record)
}

/// Returns a copy of the model under current names, in which the columns that need training are marked as lost.
pub fn table_model(bound: &BoundModel) -> TableModel {
    let mut model = bound.model().clone();
    for (index, column) in model.description.columns.iter_mut().enumerate() {
        let is_unparsed = column.is_expression && bound.binding.resolved(bound.relation).is_none();
        match (bound.why_unusable(index), of_column(bound, index)) {
            (None, Some(name)) => {
                (column.name, column.type_name) = (name, types::name(bound.column(index).type_oid))
            }
            (Some(why), Some(name)) if !why.needs_training || is_unparsed => column.name = name,
            _ => mark_lost(column),
        }
    }
    if let Some(training) = record(bound).and_then(|record| record.to_json().ok()) {
        model.description.training = training;
    }
    model
}

/// Whether a column was already unusable when its model was exported or dumped.
pub fn is_lost(column: &Column) -> bool {
    column.name.starts_with(LOST_PREFIX)
}

fn mark_lost(column: &mut Column) {
    if !is_lost(column) {
        column.name.insert_str(0, LOST_PREFIX);
    }
    column.is_expression = false;
}

/// Returns the current name of a column of a join key, or `None` if it was dropped.
pub fn key_name(relation: Oid, column: &Column) -> Option<String> {
    let name = column.name.trim_start_matches(LOST_PREFIX);
    let attribute = match cache::bound_model(relation) {
        Some(bound) if !is_lost(column) => bound.binding.current_attribute(relation, name).ok(),
        _ => catalog::attribute_named(relation, name),
    };
    Some(attribute?.name)
}

/// Gives the key columns of these `members` their current names, and marks the unusable ones as lost.
pub fn rename_keys(joins: &mut JoinModel, members: &[Member]) {
    joins.rename_keys(|position, column| {
        let Some(bound) = member_at(members, position).and_then(cache::bound_model) else {
            return;
        };
        let is_unusable = bound.key_attnum(column).is_err();
        if let Some(name) = key_name(bound.relation, column) {
            column.name = name;
        }
        if is_unusable {
            mark_lost(column);
        }
    });
}
