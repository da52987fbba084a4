//! Adding a table's appended rows to its model. The summary is updated, and the network is not trained again.

use std::time::Instant;

use monom_models::file;
use monom_models::network::{Architecture, monotone};
use monom_models::table::{Description, TableModel};

use super::extent::Extent;
use super::learned_operands;
use crate::catalog::{Operand, Table};
use crate::context::Context;
use crate::database::{Database, parse};
use crate::error::{Error, Result};
use crate::progress;
use crate::record::TrainingRecord;
use crate::scan::Appended;
use crate::summarise::GrownSummary;

/// A table is trained again in full once incremental refreshes have missed changes to this fraction of its rows.
const MAX_UNREAD_FRACTION: f64 = 0.02;
/// The minimum number of new rows expected to be read. With fewer, a model of a sampled table might read none.
const MIN_READ_ROWS: f64 = 64.0;
/// A summary counts its rows in 32 bits.
const MAX_READ_ROWS: u64 = 2_000_000_000;

/// A model with the appended rows added, and the extent of the rows that it covers.
pub struct Refreshed {
    pub model: TableModel,
    pub extent: Extent,
}

/// Returns the model updated with the rows that lie past its `extent`. `inserted` and `altered` are the counts of rows
/// written since then. The model must have its columns' current names.
///
/// Returns `None` if full training would be more accurate or about as cheap: the table has more than doubled, too many
/// changes were not appends, or the table was rewritten or redefined.
pub fn add_appended_rows(
    context: Context<'_>,
    table: u32,
    (model, extent): (&TableModel, &Extent),
    (inserted, altered): (f64, f64),
) -> Result<Option<Refreshed>> {
    let (started, database) = (Instant::now(), context.database);
    let (summary, rows) = (model.summary(), model.description.rows);
    let is_worthwhile = model.trained().architecture == Architecture::Monotone
        && summary.rows() < MAX_READ_ROWS
        && extent.unread_rows + altered <= MAX_UNREAD_FRACTION * (rows as f64 + inserted);
    let (Some(mixture), true) = (summary.mixture(), is_worthwhile) else {
        return Ok(None);
    };
    let table = Table::describe(database, table)?;
    let current = Extent::of(database, table.oid)?;
    let operands = learned_operands(database, &table, model)?;
    let (Some(mut current), Some(operands)) = (current, operands) else {
        return Ok(None);
    };
    let Some(rows_sql) = current.rows_since(extent, &table) else {
        return Ok(None);
    };
    let added = count_appended(database, &rows_sql, &operands)?;
    current.unread_rows = extent.unread_rows + altered + (inserted - added as f64).max(0.0);
    let read_rows = added as f64 * summary.rows() as f64 / rows as f64;
    if added > rows
        || read_rows < MIN_READ_ROWS
        || current.unread_rows > MAX_UNREAD_FRACTION * (rows + added) as f64
    {
        return Ok(None);
    }

    let mut record = TrainingRecord::from_json(&model.description.training)?;
    let subject = progress::table_subject(&table.name.name, 0, 1);
    let appended = context.stage(&subject, 0.0..0.5, |context| {
        Appended::read(
            context,
            model,
            table,
            operands,
            &rows_sql,
            added,
            &record.options,
        )
    })?;
    let GrownSummary { summary, origins } = context.stage(&subject, 0.5..1.0, |context| {
        GrownSummary::new(context, summary, mixture, &appended, record.settings.seed)
    })?;
    let mut trained = model.trained().clone();
    monotone::regroup_weights(&mut trained.weights, mixture.sizes(), &origins);
    (record.trained_at, record.seconds) = (TrainingRecord::now(), started.elapsed().as_secs_f64());
    let source = appended.source;
    let description = Description {
        table: source.table.name,
        rows: source.table_rows.max(summary.rows()),
        columns: model.description.columns.clone(),
        training: record.to_json()?,
    };
    let model = TableModel::new(description, source.dictionaries, summary, trained)
        .and_then(|model| model.with_value_sample(source.value_sample))
        .map_err(Error::internal)?;
    let fits = |size: usize| file::write(&[&model], None).len() <= size;
    let is_within_size = record.settings.size.is_none_or(fits);
    let extent = current;
    Ok(is_within_size.then_some(Refreshed { model, extent }))
}

/// Counts the appended rows. Returns zero if a learned expression fails on one of them, which leaves that case to full
/// training.
fn count_appended(database: &dyn Database, rows_sql: &str, operands: &[Operand]) -> Result<u64> {
    let expressions = operands.iter().filter(|operand| operand.is_expression);
    let expression_counts: String = expressions
        .map(|operand| format!(", count({})", operand.sql(None)))
        .collect();
    let sql = format!("SELECT count(*){expression_counts} FROM {rows_sql}");
    let counted = database.attempt(&sql)?;
    counted.map_or(Ok(0), |records| parse(records[0][0].as_deref()))
}
