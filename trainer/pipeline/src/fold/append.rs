//! Folding a table's appended rows into its model. The network is not trained again.

use std::time::Instant;

use monom_models::file;
use monom_models::network::{Architecture, monotone};
use monom_models::table::{Description, TableModel};

use super::extent::Extent;
use super::learned;
use crate::catalog::{Operand, Table};
use crate::context::Context;
use crate::database::{Database, parse};
use crate::error::{Error, Result};
use crate::progress::{self, AFTER_READING, READING};
use crate::record::Record;
use crate::scan::Appended;
use crate::scratch::{HELD_BYTES, Scratch};
use crate::summarise::Grown;

/// A table is read whole once the changes that folds have missed come to this share of its rows.
const MOST_UNREAD: f64 = 0.02;
/// Fewer new rows than this would be too few for a sampled model to be sure of reading one.
const FEWEST_READ_ROWS: f64 = 64.0;
/// A summary counts its rows in 32 bits.
const MOST_READ_ROWS: u64 = 2_000_000_000;

pub struct Folded {
    pub model: TableModel,
    pub extent: Extent,
}

/// The model with the rows that lie past its `extent`, given the rows that are counted as `inserted`
/// and as `altered` since. `None` if training again would be truer or about as cheap. The model must
/// have its columns' present names.
pub fn append(
    context: Context<'_>,
    table: u32,
    (model, extent): (&TableModel, &Extent),
    (inserted, altered): (f64, f64),
) -> Result<Option<Folded>> {
    let (started, database) = (Instant::now(), context.database);
    let (summary, rows) = (model.summary(), model.description.rows);
    let is_worthwhile = model.trained().architecture == Architecture::Monotone
        && summary.rows() < MOST_READ_ROWS
        && extent.unread_rows + altered <= MOST_UNREAD * (rows as f64 + inserted);
    let (Some(mixture), true) = (summary.mixture(), is_worthwhile) else {
        return Ok(None);
    };
    let table = Table::describe(database, table)?;
    let (Some(mut now), Some(operands)) = (
        Extent::of(database, table.oid)?,
        learned::operands(database, &table, model)?,
    ) else {
        return Ok(None);
    };
    let Some(rows_sql) = now.rows_since(extent, &table) else {
        return Ok(None);
    };
    let added = count(database, &rows_sql, &operands)?;
    now.unread_rows = extent.unread_rows + altered + (inserted - added as f64).max(0.0);
    let read_rows = added as f64 * summary.rows() as f64 / rows as f64;
    if added > rows
        || read_rows < FEWEST_READ_ROWS
        || now.unread_rows > MOST_UNREAD * (rows + added) as f64
    {
        return Ok(None);
    }

    let mut record = Record::from_json(&model.description.training)?;
    let subject = progress::table_subject(&table.name.name, 0, 1);
    let scratch = Scratch::new(database.scratch_directory(), HELD_BYTES);
    let appended = context.stage(&subject, READING, |context| {
        Appended::read(
            context,
            model,
            (table, operands),
            (&rows_sql, added),
            &record.options,
            &scratch,
        )
    })?;
    let Grown { summary, origins } = context.stage(&subject, AFTER_READING, |context| {
        Grown::new(context, summary, mixture, &appended, record.settings.seed)
    })?;
    let mut trained = model.trained().clone();
    monotone::regroup_weights(&mut trained.weights, mixture.sizes(), &origins);
    (record.trained_at, record.seconds) = (Record::now(), started.elapsed().as_secs_f64());
    let source = appended.source;
    let description = Description {
        table: source.table.name,
        rows: source.table_rows.max(summary.rows()),
        columns: model.description.columns.clone(),
        training: record.to_json()?,
    };
    let model = TableModel::new(description, source.dictionaries, summary, trained)
        .and_then(|model| model.with_specimens(source.specimens))
        .map_err(Error::internal)?;
    let fits = |size: usize| file::write(&[&model], None).len() <= size;
    Ok(record
        .settings
        .size
        .is_none_or(fits)
        .then_some(Folded { model, extent: now }))
}

/// Zero if an expression fails for one of the rows, which training knows how to deal with.
fn count(database: &dyn Database, rows_sql: &str, operands: &[Operand]) -> Result<u64> {
    let expressions = operands.iter().filter(|operand| operand.is_expression);
    let tried: String = expressions
        .map(|operand| format!(", count({})", operand.sql(None)))
        .collect();
    let counted = database.attempt(&format!("SELECT count(*){tried} FROM {rows_sql}"))?;
    counted.map_or(Ok(0), |records| parse(records[0][0].as_deref()))
}
