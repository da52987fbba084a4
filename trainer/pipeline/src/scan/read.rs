//! The passes over a table: count its rows, copy its dense columns, build its dictionaries, and store its rows as ranks.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::dense::{DenseColumn, DenseSink};
use super::kept::ExistingModel;
use super::key_hashes::KeySink;
use super::source::Source;
use super::{pass, ranks, value_counts, value_sample};
use crate::catalog::{ChosenColumns, Table, choose};
use crate::context::Context;
use crate::effort::TableEffort;
use crate::error::{Cause, Result};
use crate::options::Options;
use crate::progress;
use crate::scratch::{Column, Scratch};
use crate::size_budget::SizeBudget;

/// The bytes of dense columns that are kept in memory. The rest go to a file, which lasts only while one table is read.
const DENSE_MEMORY_BYTES: u64 = 4 << 20;
/// The server takes this many times as long to count a column as counting a dense one does.
const SERVER_COUNTING: f64 = 30.0;
/// Past this many rows, training reads a sample of the table's pages of about this size.
const MAX_UNSAMPLED_ROWS: u64 = 25_000_000;
/// The row limit of a table that cannot be sampled, whose rows are numbered in 32 bits.
const MAX_ROWS: u64 = 4_000_000_000;

/// A table that is ready to be read: its columns are chosen and its rows counted. Every table of a run gets this far
/// before any is read, so that a run can fail early.
pub(crate) struct TableReader {
    pub source: Source,
    /// SQL for each join key: a bigint that stands for its value, or NULL.
    keys: Vec<String>,
    kept: Option<ExistingModel>,
    time_taken: Duration,
}

/// A table that has been read, with its join keys.
pub(crate) struct SourceWithKeys {
    pub source: Source,
    /// For each key, every row's hash of it, with [`super::NULL_HASH`] for NULL.
    pub key_hashes: Vec<Column<u64>>,
}

impl TableReader {
    /// Chooses the table's columns and counts its rows. Fails if it cannot be trained within the limits.
    pub fn new(
        context: Context<'_>,
        table: Table,
        options: &Options,
        keys: Vec<String>,
        kept: Option<ExistingModel>,
    ) -> Result<Self> {
        let started = Instant::now();
        context.progress("counting rows", 0, 1)?;
        let ChosenColumns { operands, notices } = choose(context.database, &table, options)?;
        let budget = SizeBudget::new(&table, &operands, options)?;
        let sql = format!("SELECT count(*) FROM {}", table.sql());
        let table_rows = context.database.count(&sql)?;
        let reader = Self {
            kept: kept.filter(|kept| kept.may_fit(&operands, table_rows)),
            source: Source::unread(table, operands, table_rows, budget),
            keys,
            time_taken: started.elapsed(),
        };
        reader.check_size()?;
        for sentence in &notices {
            context.monitor.notice(sentence);
        }
        Ok(reader)
    }

    pub fn effort(&self) -> TableEffort {
        let rows = if self.is_sampled() {
            MAX_UNSAMPLED_ROWS
        } else {
            self.source.table_rows
        };
        self.source
            .effort(rows, self.keys.len(), self.kept.is_some())
    }

    /// Reads the table, or a sample of its pages if it is large: its dictionaries, ranks, drawn rows and value sample.
    pub fn read(
        self,
        context: Context<'_>,
        scratch: &Arc<Scratch>,
        seed: u64,
    ) -> Result<SourceWithKeys> {
        let (started, is_sampled) = (Instant::now(), self.is_sampled());
        let [copying, counting, ranking] =
            progress::split(0.0..0.98, self.effort().reading_phases());
        let mut source = self.source;
        let rows = match is_sampled {
            true => sample_pages(context, &mut source, seed)?,
            false => source.table_rows,
        };
        let mut keys = Vec::from_iter(self.keys.into_iter().map(|sql| KeySink::new(sql, scratch)));
        let mut passes = Passes {
            rows,
            scratch,
            unread_keys: &mut keys,
            dense: Vec::new(),
        };
        context.in_span(copying, |context| {
            passes.copy_dense_columns(context, &source)
        })?;
        if let Some(kept) = self.kept {
            source.dictionaries = kept.model.dictionaries().to_vec();
            context.in_span(ranking.clone(), |context| passes.rank(context, &mut source))?;
            source.kept = context.in_span(ranking.end..ranking.end, |context| {
                kept.check(context, &mut source)
            })?;
        }
        if source.kept.is_none() {
            context.in_span(counting, |context| passes.count(context, &mut source))?;
            context.in_span(ranking, |context| passes.rank(context, &mut source))?;
        }
        context.in_span(0.98..1.0, |context| source.draw(context, seed))?;
        if source.kept.is_none() {
            source.value_sample = context.in_span(1.0..1.0, |context| {
                value_sample::read(context, &source, &passes.dense)
            })?;
        }
        source.reading_time = self.time_taken + started.elapsed();
        let key_hashes = keys
            .into_iter()
            .map(KeySink::finish)
            .collect::<Result<_>>()?;
        Ok(SourceWithKeys { source, key_hashes })
    }

    fn is_sampled(&self) -> bool {
        self.source.table_rows > MAX_UNSAMPLED_ROWS && self.can_be_sampled()
    }

    /// Whether a sample of pages can stand for the table. Samples of two joined tables would seldom hold each other's
    /// keys, and a foreign table has no TABLESAMPLE.
    fn can_be_sampled(&self) -> bool {
        self.keys.is_empty() && !self.source.table.is_foreign
    }

    /// Fails if the table is empty or has too many rows.
    fn check_size(&self) -> Result<()> {
        let (table, rows) = (&self.source.table, self.source.table_rows);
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

/// What the passes over one table share.
struct Passes<'a> {
    rows: u64,
    scratch: &'a Arc<Scratch>,
    /// The join keys go with the first pass that there is.
    unread_keys: &'a mut [KeySink],
    /// Each column's copy, if it is dense.
    dense: Vec<Option<DenseColumn>>,
}

impl Passes<'_> {
    fn copy_dense_columns(&mut self, context: Context<'_>, source: &Source) -> Result<()> {
        let scratch = Scratch::new(context.database.scratch_directory(), DENSE_MEMORY_BYTES);
        let sink = |column: usize| DenseSink::new(column, &source.operands[column], &scratch);
        let mut candidates = Vec::from_iter(source.dense_candidates().map(sink));
        if !candidates.is_empty() {
            let mut sinks = pass::as_sinks(&mut candidates);
            sinks.extend(pass::as_sinks(std::mem::take(&mut self.unread_keys)));
            pass::run(context, source, self.rows, &mut sinks)?;
        }
        self.dense.resize_with(source.operands.len(), || None);
        for candidate in candidates {
            let column = candidate.column;
            self.dense[column] = candidate.finish()?;
        }
        Ok(())
    }

    /// Sets the source's dictionaries and value counts.
    fn count(&self, context: Context<'_>, source: &mut Source) -> Result<()> {
        let weight = |column: usize| {
            if self.dense[column].is_some() {
                1.0
            } else {
                SERVER_COUNTING
            }
        };
        let count = |context: Context<'_>, column: usize| match &self.dense[column] {
            Some(dense) => dense.value_counts(context),
            None => value_counts::count_column(context.database, source, column, self.rows),
        };
        let columns = value_counts::count_columns(context, source, self.rows, weight, count)?;
        (source.dictionaries, source.marginals) = columns
            .into_iter()
            .map(|column| (column.dictionary, column.counts))
            .unzip();
        Ok(())
    }

    /// Sets the source's ranks, given its dictionaries.
    fn rank(&mut self, context: Context<'_>, source: &mut Source) -> Result<()> {
        let width = source.operands.len();
        let others = Vec::from_iter((0..width).filter(|&column| self.dense[column].is_none()));
        let [reading, of_dense] = progress::split(
            0.0..1.0,
            [SERVER_COUNTING * others.len() as f64, width as f64],
        );
        let keys = pass::as_sinks(std::mem::take(&mut self.unread_keys));
        let mut copied = context
            .in_span(reading, |context| {
                ranks::copy(context, source, self.rows, &others, keys, self.scratch)
            })?
            .into_iter();
        let mut all = Vec::new();
        for (column, span) in progress::divide(of_dense, vec![1.0; width])
            .into_iter()
            .enumerate()
        {
            all.extend(match &self.dense[column] {
                Some(dense) => Some(context.in_span(span, |context| {
                    dense.ranks(context, source, column, self.scratch)
                })?),
                None => copied.next(),
            });
        }
        source.ranks = all;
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
