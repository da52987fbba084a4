//! Dictionaries. The server sorts and counts each column's values; all are kept while they fit,
//! and past that the commonest and some quantiles, with the rows and values between them.

use monom_models::limits;
use monom_models::summary::{Dictionary, Marginal};

use super::source::Source;
use crate::context::Context;
use crate::database::{Database, parse};
use crate::error::{Error, Result};

/// A column with up to this many values keeps them all.
const EXACT_VALUES: usize = 8192;
/// What a column with more is thinned to.
const THINNED_VALUES: usize = 4096;
/// Halving a dictionary of no more values than this might leave it as it was.
const FEWEST_VALUES: usize = 6;
const COLUMN_BYTES: usize = 320_000;
const TABLE_BYTES: usize = 900_000;
/// What the model file spends on an entry beside its text.
const ENTRY_BYTES: usize = 16;

/// One value, or a run of values that the dictionary does not name.
#[derive(Clone, Copy, Default)]
pub(super) struct Gap {
    pub rows: u64,
    /// Those of the rows that an earlier model counts.
    pub known_rows: u64,
    pub values: u64,
    /// Values seen just once, which tell how many a sample has missed.
    pub singles: u64,
}

impl Gap {
    pub fn of_value(rows: u64) -> Self {
        Self {
            rows,
            known_rows: 0,
            values: 1,
            singles: u64::from(rows == 1),
        }
    }

    pub fn add(&mut self, other: Self) {
        *self = Self {
            rows: self.rows + other.rows,
            known_rows: self.known_rows + other.known_rows,
            values: self.values + other.values,
            singles: self.singles + other.singles,
        };
    }

    /// The values it would hold in the whole table, by Haas and Stokes's estimator: with the share
    /// `sampled` of the rows read, values / (1 - (1 - sampled) * singles / rows).
    fn distinct(self, sampled: f64) -> u32 {
        (self.values as f64
            / (1.0 - (1.0 - sampled) * self.singles as f64 / self.rows.max(1) as f64))
            .round() as u32
    }
}

struct Entry {
    before: Gap,
    value: String,
    own: Gap,
}

/// What a census has found of one column.
pub(super) struct Counted {
    pub dictionary: Dictionary,
    pub counts: Marginal,
    /// By rank, the rows that an earlier model counts.
    pub known_rows: Vec<u32>,
}

#[derive(Default)]
pub(super) struct Census {
    pub nulls: Gap,
    entries: Vec<Entry>,
    /// What has come since the last named value.
    pub after: Gap,
    bytes: usize,
    is_thinned: bool,
}

impl Census {
    /// Values must come in ascending order. One that is too long to name joins the gap.
    pub fn add(&mut self, value: &str, own: Gap, table_rows: u64) {
        if value.len() > limits::VALUE_BYTES {
            return self.after.add(own);
        }
        self.bytes += value.len() + ENTRY_BYTES;
        self.entries.push(Entry {
            before: std::mem::take(&mut self.after),
            value: value.to_owned(),
            own,
        });
        if self.entries.len() > EXACT_VALUES || self.bytes > COLUMN_BYTES {
            self.thin(table_rows);
        }
    }

    fn finish(&mut self, table_rows: u64) {
        if self.is_thinned {
            self.thin(table_rows);
        }
    }

    fn thin(&mut self, table_rows: u64) {
        self.thin_to(
            THINNED_VALUES.min(self.entries.len() * COLUMN_BYTES / 2 / self.bytes),
            table_rows,
        );
    }

    /// Keeps about `target` entries: the first and last, the commonest, and evenly spaced ones.
    fn thin_to(&mut self, target: usize, table_rows: u64) {
        let step = table_rows.div_ceil((target as u64 / 2).max(1));
        let mut counts: Vec<u64> = self.entries.iter().map(|entry| entry.own.rows).collect();
        let place = (target / 2).min(counts.len() - 1);
        let (_, &mut uncommon, _) = counts.select_nth_unstable_by(place, |a, b| b.cmp(a));
        let last = self.entries.len() - 1;
        let (mut gap, mut since_quantile) = (Gap::default(), 0);
        let mut kept = Vec::with_capacity(target + 2);
        for (at, mut entry) in std::mem::take(&mut self.entries).into_iter().enumerate() {
            gap.add(entry.before);
            since_quantile += entry.before.rows + entry.own.rows;
            if at == 0 || at == last || entry.own.rows > uncommon || since_quantile >= step {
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

    fn summary(&self, sampled: f64) -> Result<Counted> {
        let named = self
            .entries
            .iter()
            .flat_map(|entry| [entry.before, entry.own]);
        let ranks: Vec<_> = [self.nulls]
            .into_iter()
            .chain(named)
            .chain([self.after])
            .collect();
        let counts: Vec<_> = ranks.iter().map(|rank| rank.rows as u32).collect();
        let gaps = ranks.iter().skip(1).step_by(2);
        let distinct: Vec<_> = gaps.map(|gap| gap.distinct(sampled)).collect();
        Ok(Counted {
            dictionary: self.entries.iter().map(|entry| &entry.value).collect(),
            counts: Marginal::new(&counts, distinct).map_err(Error::internal)?,
            known_rows: ranks.iter().map(|rank| rank.known_rows as u32).collect(),
        })
    }
}

/// The census of one column of a source that has this many `rows`.
pub(super) fn count(
    database: &dyn Database,
    source: &Source,
    column: usize,
    rows: u64,
) -> Result<Census> {
    let mut census = Census::default();
    let sql = format!(
        "SELECT {}, count(*) FROM {} GROUP BY 1 ORDER BY 1",
        source.operands[column].sql(None),
        source.rows_sql
    );
    database.stream(&sql, &mut |row| {
        let own = Gap::of_value(parse(row.text(1))?);
        match row.text(0) {
            Some(value) => census.add(value, own, rows),
            None => census.nulls = own,
        }
        Ok(())
    })?;
    Ok(census)
}

/// What `count` finds of each column, within the budgets for a column and a table. Fails unless
/// every column has the `rows` that were counted before.
pub(super) fn take(
    context: Context<'_>,
    source: &Source,
    rows: u64,
    count: impl Fn(usize) -> Result<Census>,
) -> Result<Vec<Counted>> {
    let (mut columns, width) = (Vec::new(), source.operands.len());
    for column in 0..width {
        context
            .monitor
            .progress("counting values", column as u64, width as u64)?;
        let mut census = count(column)?;
        census.finish(rows);
        columns.push(census);
    }
    let room = source.room.share_of(TABLE_BYTES);
    while columns.iter().map(|census| census.bytes).sum::<usize>() > room {
        let thinnable = columns
            .iter_mut()
            .filter(|census| census.entries.len() > FEWEST_VALUES);
        let Some(largest) = thinnable.max_by_key(|census| census.bytes) else {
            break;
        };
        largest.thin_to(largest.entries.len() / 2, rows);
    }
    let sampled = rows as f64 / source.table_rows as f64;
    let summaries = columns.iter().map(|census| census.summary(sampled));
    let counted: Vec<_> = summaries.collect::<Result<_>>()?;
    if rows == 0 || counted.iter().any(|column| column.counts.rows() != rows) {
        return Err(source.changed());
    }
    Ok(counted)
}
