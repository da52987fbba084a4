//! Building each column's dictionary from its value counts, which the server sorts and counts.
//!
//! All values are kept while they fit. Past that, as in ANALYZE, the most common values and some quantiles are kept,
//! with the number of rows and distinct values in each gap between them.

use monom_models::limits;
use monom_models::summary::{Dictionary, Marginal};

use super::source::Source;
use crate::context::Context;
use crate::database::{Database, parse};
use crate::error::{Error, Result};
use crate::progress;

/// A column with up to this many values keeps them all.
const MAX_EXACT_VALUES: usize = 8192;
/// The number of values that a column with more is reduced to.
const THINNED_VALUES: usize = 4096;
/// Halving a dictionary of no more values than this might leave it as it was.
const MIN_VALUES: usize = 6;
/// The most bytes of one column's dictionary, and by default of all of a table's together.
const MAX_COLUMN_BYTES: usize = 320_000;
const MAX_TABLE_BYTES: usize = 900_000;
/// What the model file spends on a dictionary entry besides its text.
const ENTRY_BYTES: usize = 16;

/// The counts of one rank: a single value, or a gap of values that are not in the dictionary.
#[derive(Clone, Copy, Default)]
pub(super) struct RankCounts {
    pub rows: u64,
    /// How many of the rows an earlier model already counts, in an incremental refresh.
    pub known_rows: u64,
    /// The number of distinct values.
    pub values: u64,
    /// The values seen just once, which tell how many a sample has missed.
    pub singletons: u64,
}

impl RankCounts {
    pub fn of_value(rows: u64) -> Self {
        Self {
            rows,
            known_rows: 0,
            values: 1,
            singletons: u64::from(rows == 1),
        }
    }

    pub fn add(&mut self, other: Self) {
        self.rows += other.rows;
        self.known_rows += other.known_rows;
        self.values += other.values;
        self.singletons += other.singletons;
    }

    /// Estimates the distinct values in the whole table by Haas and Stokes's estimator, as ANALYZE does: with the
    /// fraction `sampled` of the rows read, values / (1 - (1 - sampled) × singles / rows).
    fn distinct(self, sampled: f64) -> u32 {
        (self.values as f64
            / (1.0 - (1.0 - sampled) * self.singletons as f64 / self.rows.max(1) as f64))
            .round() as u32
    }
}

/// A value of the dictionary, with its own counts and those of the gap before it.
struct Entry {
    before: RankCounts,
    value: String,
    own: RankCounts,
}

/// One column's finished dictionary and counts.
pub(super) struct CountedColumn {
    pub dictionary: Dictionary,
    pub counts: Marginal,
    /// For each rank, the rows that an earlier model already counts.
    pub known_rows: Vec<u32>,
}

/// One column's value counts, accumulated in ascending order and thinned whenever they outgrow their limits.
#[derive(Default)]
pub(super) struct ValueCounts {
    pub nulls: RankCounts,
    entries: Vec<Entry>,
    /// The gap after the last entry.
    pub after: RankCounts,
    bytes: usize,
    is_thinned: bool,
}

impl ValueCounts {
    /// Adds a value, which must be above all earlier ones. One that is too long for a dictionary joins the gap.
    pub fn add(&mut self, value: &str, own: RankCounts, table_rows: u64) {
        if value.len() > limits::VALUE_BYTES {
            return self.after.add(own);
        }
        self.bytes += value.len() + ENTRY_BYTES;
        self.entries.push(Entry {
            before: std::mem::take(&mut self.after),
            value: value.to_owned(),
            own,
        });
        if self.entries.len() > MAX_EXACT_VALUES || self.bytes > MAX_COLUMN_BYTES {
            self.thin(table_rows);
        }
    }

    /// Thins the entries to [`THINNED_VALUES`], or fewer if those would take over half of [`MAX_COLUMN_BYTES`].
    fn thin(&mut self, table_rows: u64) {
        let affordable = self.entries.len() * MAX_COLUMN_BYTES / 2 / self.bytes;
        self.thin_to(THINNED_VALUES.min(affordable), table_rows);
    }

    /// Keeps about `target` entries: the first and last, half for the most common values, and half evenly spaced by
    /// rows. The others merge into the gaps.
    fn thin_to(&mut self, target: usize, table_rows: u64) {
        let step = table_rows.div_ceil((target as u64 / 2).max(1));
        let mut counts: Vec<u64> = self.entries.iter().map(|entry| entry.own.rows).collect();
        let cutoff = (target / 2).min(counts.len() - 1);
        let (_, &mut cutoff_rows, _) = counts.select_nth_unstable_by(cutoff, |a, b| b.cmp(a));
        let last = self.entries.len() - 1;
        let (mut gap, mut since_quantile) = (RankCounts::default(), 0);
        let mut kept = Vec::with_capacity(target + 2);
        for (index, mut entry) in std::mem::take(&mut self.entries).into_iter().enumerate() {
            gap.add(entry.before);
            since_quantile += entry.before.rows + entry.own.rows;
            if index == 0 || index == last || entry.own.rows > cutoff_rows || since_quantile >= step
            {
                since_quantile %= step;
                entry.before = std::mem::take(&mut gap);
                kept.push(entry);
            } else {
                gap.add(entry.own);
            }
        }
        self.bytes = kept
            .iter()
            .map(|entry| entry.value.len() + ENTRY_BYTES)
            .sum();
        (self.entries, self.is_thinned) = (kept, true);
    }

    /// Returns the dictionary and the counts in rank order: NULL, and then gaps and values in turn.
    fn finish(&self, sampled: f64) -> Result<CountedColumn> {
        let mut ranks = vec![self.nulls];
        for entry in &self.entries {
            ranks.extend([entry.before, entry.own]);
        }
        ranks.push(self.after);
        let counts: Vec<_> = ranks.iter().map(|rank| rank.rows as u32).collect();
        let gaps = ranks.iter().skip(1).step_by(2);
        let distinct: Vec<_> = gaps.map(|gap| gap.distinct(sampled)).collect();
        Ok(CountedColumn {
            dictionary: self.entries.iter().map(|entry| &entry.value).collect(),
            counts: Marginal::new(&counts, distinct).map_err(Error::internal)?,
            known_rows: ranks.iter().map(|rank| rank.known_rows as u32).collect(),
        })
    }
}

/// Asks the server for the value counts of one column of a source that has this many `rows`.
pub(super) fn count_column(
    database: &dyn Database,
    source: &Source,
    column: usize,
    rows: u64,
) -> Result<ValueCounts> {
    let mut counts = ValueCounts::default();
    let sql = format!(
        "SELECT {}, count(*) FROM {} GROUP BY 1 ORDER BY 1",
        source.operands[column].sql(None),
        source.rows_sql
    );
    database.stream(&sql, &mut |row| {
        let own = RankCounts::of_value(parse(row.text(1))?);
        match row.text(0) {
            Some(value) => counts.add(value, own, rows),
            None => counts.nulls = own,
        }
        Ok(())
    })?;
    Ok(counts)
}

/// Counts every column with `count`, and then halves the largest dictionary until all fit the table's budget. Fails
/// unless every column has the `rows` that were counted before. `weight` gives a column's part of the progress.
pub(super) fn count_columns(
    context: Context<'_>,
    source: &Source,
    rows: u64,
    weight: impl Fn(usize) -> f64,
    count: impl Fn(Context<'_>, usize) -> Result<ValueCounts>,
) -> Result<Vec<CountedColumn>> {
    let (mut columns, width) = (Vec::new(), source.operands.len());
    for (column, span) in progress::divide(0.0..1.0, (0..width).map(weight))
        .into_iter()
        .enumerate()
    {
        let mut counts = context.in_span(span, |context| {
            context.progress("counting values", 0, 1)?;
            count(context, column)
        })?;
        if counts.is_thinned {
            counts.thin(rows);
        }
        columns.push(counts);
    }
    let max_bytes = source.budget.scaled(MAX_TABLE_BYTES);
    while columns.iter().map(|counts| counts.bytes).sum::<usize>() > max_bytes {
        let thinnable = columns
            .iter_mut()
            .filter(|counts| counts.entries.len() > MIN_VALUES);
        let Some(largest) = thinnable.max_by_key(|counts| counts.bytes) else {
            break;
        };
        largest.thin_to(largest.entries.len() / 2, rows);
    }
    let sampled = rows as f64 / source.table_rows as f64;
    let summaries = columns.iter().map(|counts| counts.finish(sampled));
    let counted: Vec<_> = summaries.collect::<Result<_>>()?;
    if rows == 0 || counted.iter().any(|column| column.counts.rows() != rows) {
        return Err(source.rows_changed_error());
    }
    Ok(counted)
}
