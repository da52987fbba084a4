//! A bounded sample of a changed relation's current rows, in which new rows are told from trained ones.
//!
//! The tail is the pages at the end that hold only new rows, and the head is the pages before it. The choice of pages
//! and rows is fixed, so the same table gives the same sample. A sample holds only values and weights.

use std::ops::Range;

use monom_models::limits;
use monom_pipeline::scan::scramble;
use serde::{Deserialize, Serialize};

use super::interval::{RowOrigin, Stratum};
use crate::pg::Oid;
use crate::pg::access::{Field, Heap, HeapColumn, HeapRow, TransactionsSince};
use crate::pg::catalog::{OwnedValues, Value};
use crate::store::model::result_cache::{ResultCache, Truths};

/// The most pages that are read. With the search for the tail, they stay within the 100 that PostgreSQL allows its
/// own probe of an index during planning.
const MAX_PAGES: f64 = 72.0;
const MAX_TAIL_PAGES: f64 = 44.0;
/// The rows that are kept of the tail, and again of the head.
const MAX_ROWS: f64 = 4096.0;
/// Longer values are not sorted, which would take too long.
const MAX_SORTED_BYTES: usize = 128;

#[derive(Default, Serialize, Deserialize)]
pub struct PageSample {
    /// The tail, and then the head if it was read.
    pub strata: Vec<Stratum>,
    /// An entry for each sampled row.
    pub origins: Vec<RowOrigin>,
    /// The estimated new and trained rows in all pages of the strata.
    pub new_rows: f64,
    pub trained_rows: f64,
    /// Whether the strata cover the whole relation.
    pub covers_relation: bool,
    /// An entry for each of the model's columns, which is `None` for a learned expression.
    pub columns: Vec<Option<SampledColumn>>,
    /// The results of recently evaluated clauses, for the new rows whose inputs the sample has.
    #[serde(skip)]
    pub results: ResultCache<Truths>,
}

#[derive(Serialize, Deserialize)]
pub struct SampledColumn {
    /// Known only while the sample is taken.
    #[serde(skip)]
    source: Option<HeapColumn>,
    values: OwnedValues,
    /// An entry for each sampled row.
    slots: Vec<Slot>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Slot {
    Null,
    Value {
        index: u16,
        is_sortable: bool,
    },
    /// The value is compressed, stored out of line, or longer than a model keeps.
    Missing,
}

/// Reads a relation's pages. A row is new if it is on `first_new_page` or later, or one of `transactions` wrote it.
#[derive(Clone, Copy)]
pub struct PageReader<'a> {
    pub heap: Heap<'a>,
    pub transactions: Option<TransactionsSince>,
    pub first_new_page: u32,
    /// The planner's estimate.
    pub rows_per_page: f64,
    /// Whether to read the rows that this transaction has written, which no other backend may see.
    pub reads_own_rows: bool,
}

impl PageReader<'_> {
    fn read(self, page: u32, mut visit: impl FnMut(&HeapRow)) {
        self.heap.read(page, |row| {
            if self.reads_own_rows || !row.is_own() {
                visit(row);
            }
        });
    }

    fn is_new(self, page: u32, row: &HeapRow) -> bool {
        page >= self.first_new_page || self.transactions.is_some_and(|since| since.wrote(row))
    }

    /// Returns the last page that has a trained row, by a galloping search back from the end. The search assumes that
    /// trained rows come before new ones, and reads one page if nothing was appended.
    pub fn start_of_tail(self) -> u32 {
        let (mut low, mut high, mut step) = (0, self.first_new_page.min(self.heap.pages), 1_u32);
        while low < high {
            let page = high.saturating_sub(step).max(low.midpoint(high));
            let mut is_all_new = true;
            self.read(page, |row| is_all_new &= self.is_new(page, row));
            if is_all_new {
                (high, step) = (page, step.saturating_mul(2));
            } else {
                low = page + 1;
            }
        }
        low.saturating_sub(1)
    }
}

impl PageSample {
    /// Samples some `pages` as one stratum. `effort` is the fraction of its limits to spend.
    pub fn add_stratum(&mut self, reader: PageReader, pages: Range<u32>, effort: f64) {
        let stratum = self.strata.len();
        let max_pages = match self.strata.first() {
            None => MAX_TAIL_PAGES,
            Some(_) => MAX_PAGES - f64::from(reader.heap.pages - pages.end).min(MAX_TAIL_PAGES),
        };
        let chosen = spread_over(pages.clone(), (max_pages * effort).ceil() as u64);
        let pages_per_read = pages.len() as f64 / chosen.len().max(1) as f64;
        let expected_rows = chosen.len() as f64 * reader.rows_per_page;
        let kept_fraction = (MAX_ROWS * effort / expected_rows).min(1.0);
        let mut live = 0.0;
        for &page in &chosen {
            reader.read(page, |row| {
                live += 1.0;
                let is_new = reader.is_new(page, row);
                match is_new {
                    true => self.new_rows += pages_per_read,
                    false => self.trained_rows += pages_per_read,
                }
                let tid = u64::from(page) << 16 | u64::from(row.offset);
                if unit_hash(tid) < kept_fraction && self.origins.len() < usize::from(u16::MAX) {
                    self.push(row, RowOrigin::new(stratum, is_new));
                }
            });
        }
        self.strata.push(Stratum {
            weight: pages_per_read / kept_fraction,
            rows_between_pages: (pages_per_read - 1.0).max(0.0) * live / chosen.len().max(1) as f64,
        });
        self.covers_relation = pages.start == 0;
    }

    fn push(&mut self, row: &HeapRow, origin: RowOrigin) {
        let fields = row.fields();
        for column in self.columns.iter_mut().flatten() {
            let field = |source| fields.get(source, limits::VALUE_BYTES);
            let slot = match column.source.map_or(Field::Long, field) {
                Field::Null => Slot::Null,
                Field::Long => Slot::Missing,
                Field::Short { value, bytes } => {
                    let index = column.values.len() as u16;
                    let is_sortable = bytes <= MAX_SORTED_BYTES;
                    column.values.push(value);
                    Slot::Value { index, is_sortable }
                }
            };
            column.slots.push(slot);
        }
        self.origins.push(origin);
    }

    /// Returns the estimated live rows in all pages of the strata.
    pub fn rows(&self) -> f64 {
        self.new_rows + self.trained_rows
    }

    /// Returns the expected number of rows after the last one that was sampled.
    pub fn rows_after_last(&self) -> f64 {
        (self.strata[0].rows_between_pages + self.strata[0].weight - 1.0).max(0.0) / 2.0
    }
}

impl SampledColumn {
    pub fn new(source: HeapColumn, type_oid: Oid) -> Self {
        Self {
            source: Some(source),
            values: OwnedValues::new(type_oid),
            slots: Vec::new(),
        }
    }

    /// Whether the sample has a row's value, which may be NULL.
    pub fn has_value(&self, row: usize) -> bool {
        !matches!(self.slots[row], Slot::Missing)
    }

    /// Whether the sample has a row's value, and it is NULL or short enough to sort.
    pub fn is_sortable(&self, row: usize) -> bool {
        matches!(
            self.slots[row],
            Slot::Null
                | Slot::Value {
                    is_sortable: true,
                    ..
                }
        )
    }

    /// Returns a row's value, or `None` if it is NULL or missing.
    pub fn value(&self, row: usize) -> Option<Value<'_>> {
        match self.slots[row] {
            Slot::Value { index, .. } => Some(self.values.get(index.into())),
            Slot::Null | Slot::Missing => None,
        }
    }
}

/// Picks one page from each of at most `max` equal runs, at a varying offset, since data can be periodic.
fn spread_over(pages: Range<u32>, max: u64) -> Vec<u32> {
    let length = pages.len() as u64;
    let runs = length.min(max);
    let pick = |run: u64| {
        let (start, end) = (run * length / runs, (run + 1) * length / runs);
        pages.start + (start + (unit_hash(run) * (end - start) as f64) as u64) as u32
    };
    (0..runs).map(pick).collect()
}

/// Returns a pseudo-random number in `0..1`: the one at position `key` in SplitMix64's sequence.
fn unit_hash(key: u64) -> f64 {
    const STEP: u64 = 0x9E37_79B9_7F4A_7C15;
    let bits = scramble(key.wrapping_mul(STEP) as i64);
    (bits >> 11) as f64 / (1_u64 << 53) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_pages_are_all_read_and_of_many_one_in_each_run() {
        assert_eq!(spread_over(5..8, 512), [5, 6, 7]);
        assert_eq!(spread_over(5..5, 512), [0; 0]);
        let runs = spread_over(100..200, 10).into_iter().map(|page| page / 10);
        assert!(runs.eq(10..20));
    }
}
