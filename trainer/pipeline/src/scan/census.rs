//! Dictionaries. The server sorts and counts each column's values; all are kept while they fit,
//! and past that the commonest and some quantiles, with the rows and values between them.

use monom_models::limits;
use monom_models::summary::{Dictionary, Marginal};

use super::source::Source;
use crate::context::Context;
use crate::database::parse;
use crate::error::{Error, Result};

/// A column with up to this many values keeps them all.
const EXACT_VALUES: usize = 8192;
/// What a column with more is thinned to.
const THINNED_VALUES: usize = 4096;
const COLUMN_BYTES: usize = 320_000;
const TABLE_BYTES: usize = 900_000;
/// What the model file spends on an entry beside its text.
const ENTRY_BYTES: usize = 16;

/// Values that the dictionary does not name.
#[derive(Clone, Copy, Default)]
struct Gap {
    rows: u64,
    values: u64,
    /// Values seen just once, which tell how many a sample has missed.
    singles: u64,
}

impl Gap {
    fn of_value(rows: u64) -> Self {
        Self {
            rows,
            values: 1,
            singles: u64::from(rows == 1),
        }
    }

    fn add(&mut self, other: Self) {
        *self = Self {
            rows: self.rows + other.rows,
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
    rows: u64,
}

#[derive(Default)]
struct Census {
    nulls: u64,
    entries: Vec<Entry>,
    after: Gap,
    bytes: usize,
    is_thinned: bool,
}

impl Census {
    /// Values must come in ascending order. One that is too long to name joins the gap.
    fn add(&mut self, value: &str, rows: u64, table_rows: u64) {
        if value.len() > limits::VALUE_BYTES {
            return self.after.add(Gap::of_value(rows));
        }
        self.bytes += value.len() + ENTRY_BYTES;
        self.entries.push(Entry {
            before: std::mem::take(&mut self.after),
            value: value.to_owned(),
            rows,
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
        let mut counts: Vec<u64> = self.entries.iter().map(|entry| entry.rows).collect();
        let place = (target / 2).min(counts.len() - 1);
        let (_, &mut uncommon, _) = counts.select_nth_unstable_by(place, |a, b| b.cmp(a));
        let last = self.entries.len() - 1;
        let (mut gap, mut since_quantile) = (Gap::default(), 0);
        let mut kept = Vec::with_capacity(target + 2);
        for (at, mut entry) in std::mem::take(&mut self.entries).into_iter().enumerate() {
            gap.add(entry.before);
            since_quantile += entry.before.rows + entry.rows;
            if at == 0 || at == last || entry.rows > uncommon || since_quantile >= step {
                since_quantile %= step;
                entry.before = std::mem::take(&mut gap);
                kept.push(entry);
            } else {
                gap.add(Gap::of_value(entry.rows));
            }
        }
        self.bytes = kept
            .iter()
            .map(|entry| entry.value.len() + ENTRY_BYTES)
            .sum();
        (self.entries, self.is_thinned) = (kept, true);
    }

    fn summary(&self, sampled: f64) -> Result<(Dictionary, Marginal)> {
        let mut dictionary = Dictionary::default();
        let (mut counts, mut distinct) = (vec![self.nulls as u32], Vec::new());
        for entry in &self.entries {
            dictionary.push(&entry.value);
            counts.extend([entry.before.rows as u32, entry.rows as u32]);
            distinct.push(entry.before.distinct(sampled));
        }
        counts.push(self.after.rows as u32);
        distinct.push(self.after.distinct(sampled));
        Ok((
            dictionary,
            Marginal::new(&counts, distinct).map_err(Error::internal)?,
        ))
    }
}

/// Each column's dictionary and counts, within the budgets for a column and a table. Fails unless
/// every column has the `rows` that were counted before.
pub(super) fn take(
    context: Context<'_>,
    source: &Source,
    rows: u64,
) -> Result<(Vec<Dictionary>, Vec<Marginal>)> {
    let mut columns = Vec::new();
    for operand in &source.operands {
        context.monitor.progress(
            "counting values",
            columns.len() as u64,
            source.operands.len() as u64,
        )?;
        let mut census = Census::default();
        let sql = format!(
            "SELECT {}, count(*) FROM {} GROUP BY 1 ORDER BY 1",
            operand.sql(None),
            source.rows_sql()
        );
        context.database.stream(&sql, &mut |row| {
            let count: u64 = parse(row.text(1))?;
            match row.text(0) {
                Some(value) => census.add(value, count, rows),
                None => census.nulls = count,
            }
            Ok(())
        })?;
        census.finish(rows);
        columns.push(census);
    }
    while columns.iter().map(|census| census.bytes).sum::<usize>() > TABLE_BYTES {
        let Some(largest) = columns.iter_mut().max_by_key(|census| census.bytes) else {
            break;
        };
        largest.thin_to(largest.entries.len() / 2, rows);
    }
    let sampled = rows as f64 / source.table_rows as f64;
    let summaries = columns.iter().map(|census| census.summary(sampled));
    let (dictionaries, marginals): (Vec<Dictionary>, Vec<Marginal>) =
        summaries.collect::<Result<_>>()?;
    if rows == 0 || marginals.iter().any(|marginal| marginal.rows() != rows) {
        return Err(source.changed());
    }
    Ok((dictionaries, marginals))
}
