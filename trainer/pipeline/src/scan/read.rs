//! The passes over a table: count its rows, build its dictionaries, and then store its rows as ranks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::source::Source;
use super::{ranks, value_counts, value_sample};
use crate::catalog::{ChosenColumns, Operand, Table, choose};
use crate::context::Context;
use crate::error::{Cause, Result};
use crate::options::Options;
use crate::scratch::{Column, Scratch};
use crate::size_budget::SizeBudget;

/// Past this many rows, training reads a sample of the table's pages of about this size.
const MAX_UNSAMPLED_ROWS: u64 = 25_000_000;
/// The row limit of a table that cannot be sampled, whose rows are numbered in 32 bits.
const MAX_ROWS: u64 = 4_000_000_000;

/// A table that is ready to be read: its columns are chosen and its rows counted. Every table of a run gets this far
/// before any is read, so that a run can fail early.
pub(crate) struct TableReader {
    pub table: Table,
    operands: Vec<Operand>,
    table_rows: u64,
    /// SQL for each join key: a bigint that stands for its value, or NULL.
    keys: Vec<String>,
    time_taken: Duration,
    budget: SizeBudget,
}

/// A table that has been read, with its join keys.
pub(crate) struct SourceWithKeys {
    pub source: Source,
    /// For each key, every row's hash of it, with [`ranks::NULL_HASH`] for NULL.
    pub key_hashes: Vec<Column<u64>>,
}

impl TableReader {
    /// Chooses the table's columns and counts its rows. Fails if it cannot be trained within the limits.
    pub fn new(
        context: Context<'_>,
        table: Table,
        options: &Options,
        keys: Vec<String>,
    ) -> Result<Self> {
        let started = Instant::now();
        context.progress("counting rows", 0, 1)?;
        let ChosenColumns { operands, notices } = choose(context.database, &table, options)?;
        let budget = SizeBudget::new(&table, &operands, options)?;
        let sql = format!("SELECT count(*) FROM {}", table.sql());
        let table_rows = context.database.count(&sql)?;
        let reader = Self {
            table,
            operands,
            table_rows,
            keys,
            time_taken: started.elapsed(),
            budget,
        };
        reader.check_size()?;
        for sentence in &notices {
            context.monitor.notice(sentence);
        }
        Ok(reader)
    }

    /// Returns the number of values that reading the table will fetch.
    pub fn value_count(&self) -> u64 {
        self.table_rows * (self.operands.len() + self.keys.len()) as u64
    }

    /// Reads the table, or a sample of its pages if it is large: its dictionaries, ranks, drawn rows and value sample.
    pub fn read(
        self,
        context: Context<'_>,
        scratch: &Arc<Scratch>,
        seed: u64,
    ) -> Result<SourceWithKeys> {
        let started = Instant::now();
        let is_sampled = self.table_rows > MAX_UNSAMPLED_ROWS && self.can_be_sampled();
        let mut source = Source::unread(self.table, self.operands, self.table_rows, self.budget);
        let rows = if is_sampled {
            sample_pages(context, &mut source, seed)?
        } else {
            source.table_rows
        };
        let count =
            |column: usize| value_counts::count_column(context.database, &source, column, rows);
        let columns = context.in_span(0.0..0.5, |context| {
            value_counts::count_columns(context, &source, rows, count)
        })?;
        (source.dictionaries, source.marginals) = columns
            .into_iter()
            .map(|column| (column.dictionary, column.counts))
            .unzip();
        let copied = context.in_span(0.5..0.98, |context| {
            ranks::copy(context, &source, &self.keys, scratch)
        })?;
        source.ranks = copied.ranks;

        context.in_span(0.98..1.0, |context| source.draw(context, seed))?;
        source.value_sample =
            context.in_span(1.0..1.0, |context| value_sample::read(context, &source))?;
        source.reading_time = self.time_taken + started.elapsed();
        Ok(SourceWithKeys {
            source,
            key_hashes: copied.key_hashes,
        })
    }

    /// Whether a sample of pages can stand for the table. Samples of two joined tables would seldom hold each other's
    /// keys, and a foreign table has no TABLESAMPLE.
    fn can_be_sampled(&self) -> bool {
        self.keys.is_empty() && !self.table.is_foreign
    }

    /// Fails if the table is empty or has too many rows.
    fn check_size(&self) -> Result<()> {
        let (table, rows) = (&self.table, self.table_rows);
        if rows == 0 {
            return Err(table.refusal(Cause::WrongKind, "It is empty.", "Load its rows first."));
        }
        let (max_rows, why) = if self.can_be_sampled() {
            (monom_models::limits::ROWS - 1, "")
        } else {
            (MAX_ROWS, ", and a joined or foreign table is read whole")
        };
        if rows > max_rows {
            let detail = format!("It has {rows} rows{why}.");
            let hint = format!("The limit is {max_rows} rows.");
            return Err(table.refusal(Cause::Limit, detail, hint));
        }
        Ok(())
    }
}

/// Limits every later read of the source to the same random pages, and returns the number of their rows.
fn sample_pages(context: Context<'_>, source: &mut Source, seed: u64) -> Result<u64> {
    let percent = 100.0 * MAX_UNSAMPLED_ROWS as f64 / source.table_rows as f64;
    source.rows_sql += &format!(" TABLESAMPLE SYSTEM ({percent}) REPEATABLE ({seed})");
    let rows = source.count_rows(context.database)?;
    context.monitor.notice(&format!(
        "\"{}\" has {} rows; training on a sample of {rows}",
        source.table.name.name, source.table_rows
    ));
    Ok(rows)
}
