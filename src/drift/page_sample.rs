//! A bounded sample of a changed relation as it is now, in which new rows are told from trained ones.
//!
//! The tail is the pages that hold only new rows. The head, before it, is read only if rows were
//! changed there. The choice of pages and rows is fixed, so the same table gives the same sample.

use std::ops::Range;

use monom_models::limits;
use monom_models::query::{NULL_RANK, Rank, value_rank};
use monom_pipeline::scan::scramble;
use once_cell::sync::OnceCell;

use super::change::Frontier;
use crate::pg::Oid;
use crate::pg::access::{Field, Heap, HeapColumn, HeapRow, type_locks};
use crate::pg::backend::fallible;
use crate::pg::catalog::{Comparator, OwnedValues, Value};
use crate::store::model::column::LearnedColumn;
use crate::store::model::dictionary::TypedDictionary;
use crate::store::model::result_cache::{ResultCache, Truths};

/// For the tail, and again for the head.
const MOST_PAGES: f64 = 512.0;
const MOST_ROWS: f64 = 4096.0;
/// A column with a longer value is not sorted, which would take long.
const MAX_SORTED_BYTES: usize = 128;

/// Some pages, and how densely they were sampled.
#[derive(Clone, Copy)]
pub struct Stratum {
    /// The rows that one sampled row stands for.
    pub weight: f64,
    /// The rows between one page that was read and the next.
    pub gap: f64,
}

/// Where a sampled row is from.
#[derive(Clone, Copy)]
pub struct Origin {
    pub stratum: u8,
    pub is_new: bool,
}

pub struct PageSample {
    /// The tail, and then the head if it was read.
    pub strata: Vec<Stratum>,
    pub origins: Vec<Origin>,
    /// Of [`Self::rows`].
    pub new_rows: f64,
    pub trained_rows: f64,
    /// Whether the strata cover the whole relation.
    pub is_whole: bool,
    /// For each of the model's columns; `None` for an expression.
    columns: Vec<Option<SampledColumn>>,
    /// What recent formulas gave for those new rows whose inputs the sample has.
    pub results: ResultCache<Truths>,
}

pub struct SampledColumn {
    source: HeapColumn,
    values: OwnedValues,
    /// The row that each value is of, ascending. The other rows have NULL, or are in `long_rows`.
    rows: Vec<u16>,
    /// The rows whose values are compressed, stored elsewhere, or longer than a model keeps. Ascending.
    long_rows: Vec<u16>,
    is_sortable: bool,
    ranked: OnceCell<RankedColumn>,
}

pub struct RankedColumn {
    pub dictionary: TypedDictionary,
    /// For each row.
    pub ranks: Vec<Rank>,
}

impl Frontier {
    fn is_past(self, page: u32, row: &HeapRow) -> bool {
        page >= self.page || self.transactions.is_some_and(|since| since.wrote(row))
    }

    /// The last page that has a trained row, taking those to come before the new ones.
    fn start_of_tail(self, heap: Heap) -> u32 {
        let is_all_new = |page: u32| {
            let mut has_trained = false;
            heap.read(page, |row| has_trained |= !self.is_past(page, row));
            !has_trained
        };
        // Galloping reads one page where nothing was appended.
        let (mut low, mut high, mut step) = (0, self.page.min(heap.pages), 1_u32);
        while low < high {
            let page = high.saturating_sub(step).max(low.midpoint(high));
            if is_all_new(page) {
                (high, step) = (page, step.saturating_mul(2));
            } else {
                low = page + 1;
            }
        }
        low.saturating_sub(1)
    }
}

impl PageSample {
    /// Reads the tail, and gives the pages of the head too. `columns` has the number and type of each
    /// of the model's columns that is one of the relation's. `effort` gives the share of the limits
    /// that a tail of so many pages may have.
    pub fn of_tail(
        heap: Heap,
        frontier: Frontier,
        columns: impl Iterator<Item = Option<(i16, Oid)>>,
        effort: impl FnOnce(usize) -> f64,
    ) -> (Self, Range<u32>) {
        let column = |(number, kind): (i16, Oid)| {
            Some(SampledColumn {
                source: heap.column(number, kind)?,
                values: OwnedValues::new(kind),
                rows: Vec::new(),
                long_rows: Vec::new(),
                is_sortable: true,
                ranked: OnceCell::new(),
            })
        };
        let start = frontier.start_of_tail(heap);
        let mut sample = Self {
            strata: Vec::new(),
            origins: Vec::new(),
            new_rows: 0.0,
            trained_rows: 0.0,
            is_whole: start == 0,
            columns: columns.map(|found| column(found?)).collect(),
            results: ResultCache::default(),
        };
        let tail = start..heap.pages;
        sample.add_stratum(heap, frontier, tail.clone(), effort(tail.len()));
        (sample, 0..start)
    }

    /// `effort` is the share of the limits that may be spent.
    pub fn add_head(&mut self, heap: Heap, frontier: Frontier, head: Range<u32>, effort: f64) {
        self.add_stratum(heap, frontier, head, effort);
        self.is_whole = true;
    }

    fn add_stratum(&mut self, heap: Heap, frontier: Frontier, pages: Range<u32>, effort: f64) {
        let chosen = spread_over(pages.clone(), (MOST_PAGES * effort).ceil() as u64);
        let mut live = 0.0;
        for &page in &chosen {
            heap.read(page, |_| live += 1.0);
        }
        let pages_per_read = pages.len() as f64 / chosen.len().max(1) as f64;
        let kept_share = (MOST_ROWS * effort / live).min(1.0);
        // Rows may come between the two passes.
        let most = self.origins.len() + 2 * MOST_ROWS as usize;
        let stratum = self.strata.len() as u8;
        for &page in &chosen {
            heap.read(page, |row| {
                let is_new = frontier.is_past(page, row);
                *if is_new {
                    &mut self.new_rows
                } else {
                    &mut self.trained_rows
                } += pages_per_read;
                let is_kept = scattered(u64::from(page) << 16 | u64::from(row.offset)) < kept_share;
                if is_kept && self.origins.len() < most {
                    self.push(row, Origin { stratum, is_new });
                }
            });
        }
        self.strata.push(Stratum {
            weight: pages_per_read / kept_share,
            gap: (pages_per_read - 1.0).max(0.0) * live / chosen.len().max(1) as f64,
        });
    }

    fn push(&mut self, row: &HeapRow, origin: Origin) {
        let fields = row.fields();
        let number = self.origins.len() as u16;
        for column in self.columns.iter_mut().flatten() {
            match fields.get(column.source, limits::VALUE_BYTES) {
                Field::Null => {}
                Field::Long => {
                    column.long_rows.push(number);
                    column.is_sortable = false;
                }
                Field::Short { value, bytes } => {
                    column.values.push(value);
                    column.rows.push(number);
                    column.is_sortable &= bytes <= MAX_SORTED_BYTES;
                }
            }
        }
        self.origins.push(origin);
    }

    /// The live rows in the pages that the strata cover.
    pub fn rows(&self) -> f64 {
        self.new_rows + self.trained_rows
    }

    /// `None` for a learned expression.
    pub fn column(&self, column: usize) -> Option<&SampledColumn> {
        self.columns[column].as_ref()
    }

    /// A column that [`Self::rank`] has sorted.
    pub fn ranked(&self, column: usize) -> Option<&RankedColumn> {
        self.columns[column].as_ref()?.ranked.get()
    }

    /// Sorts a column's values, unless that is done or cannot be done just now.
    pub fn rank(&self, column: usize, learned: &LearnedColumn, is_bytewise: bool) -> Option<()> {
        let sampled = self.column(column).filter(|sampled| sampled.is_sortable)?;
        if sampled.ranked.get().is_none() {
            let _locks = type_locks::take([learned.type_oid])?;
            let rank = || sampled.rank(learned, is_bytewise, self.origins.len());
            let _ = sampled.ranked.set(fallible::try_load(rank)?);
        }
        Some(())
    }
}

impl SampledColumn {
    pub fn has_value(&self, row: usize) -> bool {
        self.long_rows.binary_search(&(row as u16)).is_err()
    }

    /// `None` is NULL, for a row of which [`Self::has_value`] holds.
    pub fn value(&self, row: usize) -> Option<Value<'_>> {
        let at = self.rows.binary_search(&(row as u16)).ok()?;
        Some(self.values.get(at))
    }

    fn rank(&self, learned: &LearnedColumn, is_bytewise: bool, rows: usize) -> RankedColumn {
        let mut comparator = Comparator::new(learned.own_comparison.function, learned.collation);
        let mut compare = |left: usize, right: usize| {
            let (left, right) = (self.values.get(left), self.values.get(right));
            if is_bytewise {
                left.text_bytes().cmp(&right.text_bytes())
            } else {
                comparator.compare(left, right)
            }
        };
        let mut order: Vec<_> = (0..self.values.len()).collect();
        order.sort_unstable_by(|&left, &right| compare(left, right));
        let (mut distinct, mut ranks) = (OwnedValues::new(learned.type_oid), vec![NULL_RANK; rows]);
        for (place, &at) in order.iter().enumerate() {
            if place == 0 || compare(order[place - 1], at).is_ne() {
                distinct.push(self.values.get(at));
            }
            ranks[usize::from(self.rows[at])] = value_rank(distinct.len() - 1);
        }
        RankedColumn {
            dictionary: TypedDictionary::new(distinct, learned, is_bytewise),
            ranks,
        }
    }
}

/// One page from each of at most `most` equal runs, at no fixed place, since data has periods.
fn spread_over(pages: Range<u32>, most: u64) -> Vec<u32> {
    let length = pages.len() as u64;
    let runs = length.min(most);
    let pick = |run: u64| {
        let (start, end) = (run * length / runs, (run + 1) * length / runs);
        pages.start + (start + (scattered(run) * (end - start) as f64) as u64) as u32
    };
    (0..runs).map(pick).collect()
}

/// A number from 0 up to 1 that looks random: the one at place `key` in SplitMix64's sequence.
fn scattered(key: u64) -> f64 {
    const STEP: u64 = 0x9E37_79B9_7F4A_7C15;
    let bits = scramble(key.wrapping_mul(STEP) as i64);
    (bits >> 11) as f64 / (1_u64 << 53) as f64
}
