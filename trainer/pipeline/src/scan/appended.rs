//! Reading only the rows that were appended after a model was trained, with dictionaries that cover old and new rows.

use monom_models::query::{NULL_RANK, gap_rank, value_rank};
use monom_models::summary::{Marginal, Reranking};
use monom_models::table::TableModel;

use super::source::Source;
use super::value_counts::{self, CountedColumn, RankCounts, ValueCounts};
use super::{ranks, value_sample};
use crate::catalog::{Operand, Table};
use crate::context::Context;
use crate::database::{Database, literal, parse};
use crate::error::{Error, Result};
use crate::options::Options;
use crate::scratch::{MAX_MEMORY_BYTES, Scratch};
use crate::size_budget::SizeBudget;

/// A table's appended rows, ready to be merged into its model's summary.
pub(crate) struct Appended {
    /// The table. Its value counts and value sample cover all rows; its ranks and drawn rows are only the new ones.
    pub source: Source,
    /// Each column's value counts over the new rows alone.
    pub new_counts: Vec<Marginal>,
    /// Each column's mapping from the model's dictionary to the source's.
    pub rerankings: Vec<Reranking>,
}

impl Appended {
    /// Reads the `added` rows of the FROM item `rows_sql`. If the model was trained on a sample of the table, the new
    /// rows are sampled at the same rate, by a hash of their TIDs.
    pub fn read(
        context: Context<'_>,
        model: &TableModel,
        table: Table,
        operands: Vec<Operand>,
        rows_sql: &str,
        added: u64,
        options: &Options,
    ) -> Result<Self> {
        let (known_rows, table_rows) = (model.summary().rows(), model.description.rows);
        let budget = SizeBudget::new(&table, &operands, options)?;
        let mut source = Source::unread(table, operands, table_rows + added, budget);
        source.rows_sql = rows_sql.to_owned();
        let mut rows = known_rows + added;
        if known_rows < table_rows {
            let threshold =
                ((1_u128 << 31) * u128::from(known_rows) / u128::from(table_rows)) as u32;
            source.rows_sql = format!(
                "(SELECT * FROM {rows_sql} WHERE hashtid(ctid) & {} < {threshold}) sampled",
                i32::MAX
            );
            rows = known_rows + source.count_rows(context.database)?;
        }

        let count = |_: Context<'_>, column: usize| {
            count_with_known(context.database, &source, model, column, rows)
        };
        let columns = context.in_span(0.0..0.5, |context| {
            value_counts::count_columns(context, &source, rows, |_| 1.0, count)
        })?;
        let (mut all_counts, mut rerankings) = (Vec::new(), Vec::new());
        for (column, known) in columns.into_iter().zip(model.summary().marginals()) {
            let CountedColumn {
                counts, known_rows, ..
            } = &column;
            let new_rows = (0..)
                .zip(known_rows)
                .map(|(rank, known)| counts.count(rank) as u32 - known);
            let with_counts = |rows: &[u32]| counts.with_counts(rows).map_err(Error::internal);
            let new_counts = with_counts(&new_rows.collect::<Vec<_>>())?;
            source.marginals.push(new_counts);
            let reranking = Reranking::new(known.clone(), with_counts(known_rows)?);
            rerankings.push(reranking.map_err(Error::internal)?);
            source.dictionaries.push(column.dictionary);
            all_counts.push(column.counts);
        }
        let scratch = Scratch::new(context.database.scratch_directory(), MAX_MEMORY_BYTES);
        let all = Vec::from_iter(0..source.operands.len());
        source.ranks = context.in_span(0.5..0.98, |context| {
            ranks::copy(context, &source, source.rows(), &all, Vec::new(), &scratch)
        })?;
        let seed = options.settings()?.seed;
        context.in_span(0.98..1.0, |context| source.draw(context, seed ^ known_rows))?;
        source.value_sample = context.in_span(1.0..1.0, |context| {
            value_sample::merge(context, &source, model, &rerankings)
        })?;
        let new_counts = std::mem::replace(&mut source.marginals, all_counts);
        Ok(Self {
            source,
            new_counts,
            rerankings,
        })
    }
}

/// Counts one column's values over the model's rows and the new ones together. The server sorts the model's dictionary
/// in among the new values, so that their order is the type's own.
fn count_with_known(
    database: &dyn Database,
    source: &Source,
    model: &TableModel,
    column: usize,
    rows: u64,
) -> Result<ValueCounts> {
    let operand = &source.operands[column];
    let known = &model.summary().marginals()[column];
    let known_values: Vec<_> = model.dictionaries()[column].iter().map(literal).collect();
    let sql = format!(
        "SELECT value, sum(rows)::bigint, max(ordinal) - 1
         FROM (SELECT {}, count(*), NULL::bigint FROM {} GROUP BY 1
               UNION ALL
               SELECT value::{} {}, 0, ordinal FROM unnest(ARRAY[{}]::text[]) WITH ORDINALITY AS known (value, ordinal)
              ) counted (value, rows, ordinal)
         GROUP BY 1 ORDER BY 1",
        operand.sql(None),
        source.rows_sql,
        operand.base_type.name,
        operand.collate(),
        known_values.join(", ")
    );
    let with_known = |known_rows: u64, rows: u64| RankCounts {
        known_rows,
        ..RankCounts::of_value(known_rows + rows)
    };
    let mut counts = ValueCounts::default();
    counts.nulls = with_known(known.count(NULL_RANK), 0);
    let mut gap = KnownGap::new(known, 0);
    database.stream(&sql, &mut |row| {
        let new_rows = parse(row.text(1))?;
        let known_index = row.text(2).map(|text| parse(Some(text))).transpose()?;
        match (row.text(0), known_index) {
            (None, _) => counts.nulls.rows += new_rows,
            (Some(value), Some(index)) => {
                counts.after.add(gap.take(gap.rows_left));
                let own = with_known(known.count(value_rank(index)), new_rows);
                counts.add(value, own, rows);
                gap = KnownGap::new(known, index + 1);
            }
            (Some(value), None) if gap.is_split_by(new_rows) => {
                counts.after.add(gap.take(gap.rows_left / 2));
                counts.add(value, RankCounts::of_value(new_rows), rows);
            }
            (Some(_), None) => gap.pending.add(RankCounts::of_value(new_rows)),
        }
        Ok(())
    })?;
    counts.after.add(gap.take(gap.rows_left));
    Ok(counts)
}

/// A gap of the model's dictionary, into which new values are merged in ascending order.
struct KnownGap {
    rows: u64,
    values: u64,
    rows_left: u64,
    /// The new values since the last one that entered the dictionary.
    pending: RankCounts,
}

impl KnownGap {
    fn new(known: &Marginal, index: usize) -> Self {
        let rows = known.count(gap_rank(index));
        Self {
            rows,
            values: known.distinct_in_gap(gap_rank(index)).into(),
            rows_left: rows,
            pending: RankCounts::default(),
        }
    }

    /// Whether a new value with this many `rows` enters the dictionary. Nothing says on which side of it the gap's old
    /// rows lie, so it enters only if it has half as many rows as the gap, or the pending new rows are twice as many.
    fn is_split_by(&self, rows: u64) -> bool {
        2 * rows >= self.rows || self.pending.rows >= 2 * self.rows
    }

    /// Returns a gap of `known_rows` old rows and the pending new ones. Its distinct values assume that new values
    /// repeat as often as the old ones do, but are no fewer than the new values alone.
    fn take(&mut self, known_rows: u64) -> RankCounts {
        let pending = std::mem::take(&mut self.pending);
        self.rows_left -= known_rows;
        let values = ((known_rows + pending.values) * self.values).div_ceil(self.rows.max(1));
        RankCounts {
            rows: known_rows + pending.rows,
            known_rows,
            values: values.max(pending.values),
            singletons: 0,
        }
    }
}
