//! One pass over a table's rows, which hands each selected value to a [`Sink`].

use std::sync::Arc;

use super::source::Source;
use crate::context::Context;
use crate::database::Row;
use crate::error::Result;
use crate::scratch::{BLOCK_ROWS, Column, Scratch};

const ROWS_PER_REPORT: u64 = 1 << 12;

/// Receives one value of each row.
pub(super) trait Sink {
    /// Returns the SQL expression to read from the table.
    fn value_sql(&self) -> String;

    /// Returns what the server is to send, given a name for that value.
    fn sent_sql(&self, name: &str) -> Result<String> {
        Ok(name.to_owned())
    }

    fn push(&mut self, row: &mut dyn Row, field: usize) -> Result<()>;
}

/// Builds a [`Column`] a value at a time.
pub(super) struct ColumnBuilder<T> {
    column: Column<T>,
    block: Vec<T>,
}

impl<T: bytemuck::Pod> ColumnBuilder<T> {
    pub fn new(scratch: &Arc<Scratch>) -> Self {
        Self {
            column: scratch.column(),
            block: Vec::new(),
        }
    }

    pub fn push(&mut self, value: T) -> Result<()> {
        if self.block.len() == BLOCK_ROWS {
            self.column.push(&self.block)?;
            self.block.clear();
        }
        self.block.push(value);
        Ok(())
    }

    pub fn finish(mut self) -> Result<Column<T>> {
        self.column.push(&self.block)?;
        Ok(self.column)
    }
}

pub(super) fn as_sinks<S: Sink>(sinks: &mut [S]) -> Vec<&mut dyn Sink> {
    sinks.iter_mut().map(|sink| sink as &mut dyn Sink).collect()
}

/// Reads every row, unless there is no sink. Fails if the source does not have this many `rows`.
pub(super) fn run(
    context: Context<'_>,
    source: &Source,
    rows: u64,
    sinks: &mut [&mut dyn Sink],
) -> Result<()> {
    if sinks.is_empty() {
        return Ok(());
    }
    let mut rows_read = 0;
    context
        .database
        .stream(&scan_sql(source, sinks)?, &mut |row| {
            if rows_read % ROWS_PER_REPORT == 0 {
                context.progress("reading rows", rows_read as usize, rows as usize)?;
            }
            rows_read += 1;
            (sinks.iter_mut().enumerate()).try_for_each(|(field, sink)| sink.push(row, field))
        })?;
    match rows_read == rows {
        true => Ok(()),
        false => Err(source.rows_changed_error()),
    }
}

/// Returns the SELECT of the sinks' values. Reading `tableoid` rules out an index-only scan, whose order is not the
/// table's. OFFSET 0 keeps the planner from copying each expression into every comparison, and the searches into every
/// partition.
fn scan_sql(source: &Source, sinks: &[&mut dyn Sink]) -> Result<String> {
    let inner: Vec<_> = sinks.iter().map(|sink| sink.value_sql()).collect();
    let names: Vec<_> = (0..inner.len()).map(|index| format!("c{index}")).collect();
    let outer = sinks
        .iter()
        .zip(&names)
        .map(|(sink, name)| sink.sent_sql(name));
    let outer = outer.collect::<Result<Vec<_>>>()?;
    let (outer, inner, names) = (outer.join(", "), inner.join(", "), names.join(", "));
    Ok(format!(
        "SELECT {outer}, tableoid FROM (SELECT {inner}, tableoid FROM {} OFFSET 0) source ({names})",
        source.rows_sql
    ))
}
