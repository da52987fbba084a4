//! The sample of ranked rows, which yields MSCN's sample bitmap and the count of a query's hits.

use std::array::from_fn;
use std::ops::Range;
use std::slice::from_ref;

use multiversion::multiversion;
use smallvec::SmallVec;

use super::passing_rows::PassingRows;
use super::planes::{BLOCK, BitPlanes, Bits, WORDS};
use crate::query::{Filter, Query, Rank, WHOLE};
use crate::{Invalid, require};

/// The most ranges of one column that are tested a block at a time; the last is widened to cover any more.
const MAX_RANGES: usize = 512;
/// One hit in fixed point. Hits are summed as integers, so that their order does not matter.
const HIT: u32 = 1 << 16;

/// Sampled rows in cluster order, so that a selective query can skip most blocks.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub(crate) rows: usize,
    pub(crate) columns: Vec<BitPlanes>,
    /// The first and last cluster of each block.
    pub(crate) block_clusters: Vec<u16>,
}

/// A filter, as ranges of one column's codes.
struct CodeRanges<'a> {
    planes: &'a BitPlanes,
    covered: SmallVec<[Range<u32>; 2]>,
    /// The covered codes whose rows may pass only in part, or not at all.
    partial: SmallVec<[Range<u32>; 2]>,
}

/// The all_ranges of one conjunction.
type FilterRanges<'a> = SmallVec<[CodeRanges<'a>; 12]>;

/// The rows of a block that may pass a query.
struct Passing {
    whole: Bits,
    /// The rows whose passing fraction must be computed one at a time.
    partial: Bits,
}

impl Sample {
    /// Builds a sample from each column's ranks and each row's cluster. The clusters must ascend.
    pub fn new(columns: Vec<Vec<Rank>>, clusters: &[u16]) -> Self {
        let ranges: Vec<_> = clusters.iter().map(|&cluster| [cluster; 2]).collect();
        Self::with_cluster_ranges(columns, &ranges)
    }

    /// Builds a sample from each column's ranks, and the first and last cluster that each row may be in.
    pub fn with_cluster_ranges(columns: Vec<Vec<Rank>>, clusters: &[[u16; 2]]) -> Self {
        let block_clusters = clusters.chunks(BLOCK).flat_map(|block| {
            let widen =
                |[first, last]: [u16; 2], row: &[u16; 2]| [first.min(row[0]), last.max(row[1])];
            block.iter().fold(block[0], widen)
        });
        Self {
            rows: clusters.len(),
            columns: columns.iter().map(|ranks| BitPlanes::new(ranks)).collect(),
            block_clusters: block_clusters.collect(),
        }
    }

    pub(crate) fn unclustered(columns: Vec<BitPlanes>, rows: usize) -> Self {
        let blocks = columns.first().map_or(0, BitPlanes::blocks);
        Self {
            rows,
            columns,
            block_clusters: vec![0; 2 * blocks],
        }
    }

    /// Checks that the sample has this many columns, each with all of its rows.
    pub(crate) fn check(&self, columns: usize, max_rows: u64) -> Result<(), Invalid> {
        require(
            (1..=max_rows).contains(&(self.rows as u64)),
            "the sample's size is out of range",
        )?;
        let blocks = self.rows.div_ceil(BLOCK);
        let fits = self.columns.len() == columns
            && self.columns.iter().all(|column| column.blocks() == blocks)
            && self.block_clusters.len() == 2 * blocks;
        require(fits, "the sample has a wrong shape")
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Counts the passing rows up to `max_hits`, a cap that bounds the work and preserves monotonicity. A row in a
    /// partly selected gap counts as a fraction. `order` lists the filters' indexes, most selective first.
    pub fn hits(&self, query: &Query, soft_bitmap: &[f32], order: &[usize], max_hits: u32) -> f32 {
        let max_hits = max_hits * HIT;
        let hits = if query.alternatives.is_empty() {
            let mut all_ranges = FilterRanges::new();
            for &filter in order {
                all_ranges.push(self.code_ranges(&query.filters[filter]));
            }
            count_hits(self, query, from_ref(&all_ranges), soft_bitmap, max_hits)
        } else {
            count_hits(self, query, &self.all_ranges(query), soft_bitmap, max_hits)
        };
        hits.min(max_hits) as f32 / HIT as f32
    }

    /// Returns the sample bitmap: each row's passing fraction, from zero to one.
    pub fn bitmap(&self, query: &Query) -> Vec<f32> {
        row_fractions(self, query, &self.all_ranges(query))
    }

    pub fn passing_rows(&self, query: &Query) -> PassingRows {
        mark_rows(self, query, &self.all_ranges(query))
    }

    pub fn rank(&self, row: usize, column: usize) -> Rank {
        self.columns[column].rank(row)
    }

    /// Every row's rank in a column.
    pub fn ranks(&self, column: usize) -> impl Iterator<Item = Rank> {
        self.columns[column].ranks().take(self.rows)
    }

    /// The first and the last cluster that a row may be in.
    pub fn cluster_range(&self, row: usize) -> [u16; 2] {
        self.block_clusters.as_chunks().0[row / BLOCK]
    }

    /// Returns a sample of at most `rows` of these rows, evenly spaced.
    pub fn evenly_spaced(&self, rows: usize) -> Self {
        let rows = rows.min(self.rows);
        let pick = |column: &BitPlanes| {
            (0..rows)
                .map(|row| column.rank(row * self.rows / rows))
                .collect()
        };
        Self::new(self.columns.iter().map(pick).collect(), &vec![0; rows])
    }

    fn all_ranges(&self, query: &Query) -> Vec<FilterRanges<'_>> {
        query
            .terms()
            .iter()
            .map(|term| term.iter().map(|filter| self.code_ranges(filter)).collect())
            .collect()
    }

    /// Translates a filter into ranges of its column's codes.
    #[inline]
    fn code_ranges(&self, Filter { column, selection }: &Filter) -> CodeRanges<'_> {
        let planes = &self.columns[*column];
        let mut code_ranges = CodeRanges {
            planes,
            covered: SmallVec::new(),
            partial: SmallVec::new(),
        };
        for span in selection.spans() {
            let codes = planes.codes(span.start, span.end);
            if !codes.is_empty() {
                let bridged = append(&mut code_ranges.covered, codes.clone());
                if bridged.is_some() || span.fraction != WHOLE {
                    let start = bridged.unwrap_or(codes.start);
                    append(&mut code_ranges.partial, start..codes.end);
                }
            }
        }
        code_ranges
    }

    /// Returns the block's rows that may satisfy any of the terms.
    #[inline(always)]
    fn passing(&self, terms: &[FilterRanges<'_>], block: usize) -> Passing {
        let (mut whole, mut covered) = ([0; WORDS], [0; WORDS]);
        let rows_left = self.rows - block * BLOCK;
        'terms: for all_ranges in terms {
            let mut rows = [u64::MAX; WORDS];
            if rows_left < BLOCK {
                rows = from_fn(|word| {
                    !u64::MAX.unbounded_shl(rows_left.saturating_sub(64 * word) as u32)
                });
            }
            for code_ranges in all_ranges {
                let within = code_ranges.planes.within(block, &code_ranges.covered);
                rows = from_fn(|word| rows[word] & within[word]);
                if is_empty(&rows) {
                    continue 'terms;
                }
            }
            covered = from_fn(|word| covered[word] | rows[word]);
            for code_ranges in all_ranges
                .iter()
                .filter(|code_ranges| !code_ranges.partial.is_empty())
            {
                let partial = code_ranges.planes.within(block, &code_ranges.partial);
                rows = from_fn(|word| rows[word] & !partial[word]);
            }
            whole = from_fn(|word| whole[word] | rows[word]);
        }
        Passing {
            whole,
            partial: from_fn(|word| covered[word] & !whole[word]),
        }
    }

    /// Calls `visit` with each of the block's `rows` and its passing fraction, until it returns false. A row's fraction
    /// is the largest over the query's terms of the product of its columns' selected fractions.
    #[inline(never)]
    fn visit_fractions(
        &self,
        query: &Query,
        block: usize,
        rows: Bits,
        mut visit: impl FnMut(usize, f32) -> bool,
    ) {
        for (word, mut bits) in rows.into_iter().enumerate() {
            while bits != 0 {
                let row = block * BLOCK + 64 * word + bits.trailing_zeros() as usize;
                bits &= bits - 1;
                let fraction = |Filter { column, selection }: &Filter| {
                    selection.fraction_of(self.columns[*column].rank(row)) as f32 / WHOLE as f32
                };
                let terms = query
                    .terms()
                    .iter()
                    .map(|term| term.iter().map(fraction).product::<f32>());
                if !visit(row, terms.fold(0.0, f32::max)) {
                    return;
                }
            }
        }
    }
}

/// Appends `codes`, which lie above all the ranges. At [`MAX_RANGES`], widens the last range instead, and returns the
/// first code that it then covers without having been selected.
fn append(ranges: &mut SmallVec<[Range<u32>; 2]>, codes: Range<u32>) -> Option<u32> {
    let is_full = ranges.len() == MAX_RANGES;
    match ranges.last_mut() {
        Some(last) if last.end >= codes.start || is_full => {
            let old_end = std::mem::replace(&mut last.end, codes.end);
            (old_end < codes.start).then_some(old_end)
        }
        _ => {
            ranges.push(codes);
            None
        }
    }
}

#[inline(always)]
fn is_empty(rows: &Bits) -> bool {
    rows.iter().fold(0, |any, word| any | word) == 0
}

/// The vectorised body of [`Sample::bitmap`].
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn row_fractions(sample: &Sample, query: &Query, terms: &[FilterRanges]) -> Vec<f32> {
    let mut fractions = Vec::with_capacity(sample.rows.next_multiple_of(BLOCK));
    for block in 0..sample.rows.div_ceil(BLOCK) {
        let Passing { whole, partial } = sample.passing(terms, block);
        for &bits in bytemuck::cast_slice::<u64, u32>(&whole) {
            fractions.extend((0..32).map(|row| if bits & 1 << row == 0 { 0.0 } else { 1.0 }));
        }
        sample.visit_fractions(query, block, partial, |row, fraction| {
            fractions[row] = fraction;
            true
        });
    }
    fractions.truncate(sample.rows);
    fractions
}

/// The vectorised body of [`Sample::passing_rows`].
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn mark_rows(sample: &Sample, query: &Query, terms: &[FilterRanges]) -> PassingRows {
    let blocks = sample.rows.div_ceil(BLOCK);
    let mut rows = PassingRows {
        surely: Vec::with_capacity(blocks * WORDS),
        possibly: Vec::with_capacity(blocks * WORDS),
    };
    for block in 0..blocks {
        let Passing { whole, partial } = sample.passing(terms, block);
        rows.surely.extend(whole);
        rows.possibly.extend(whole);
        if !is_empty(&partial) {
            sample.visit_fractions(query, block, partial, |row, fraction| {
                rows.surely[row / 64] |= u64::from(fraction >= 1.0) << (row % 64);
                rows.possibly[row / 64] |= u64::from(fraction > 0.0) << (row % 64);
                true
            });
        }
    }
    rows
}

/// Counts hits in units of [`HIT`] until they reach `max_hits`, skipping blocks whose clusters the soft bitmap rules
/// out.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl+popcnt", "x86_64+avx2+popcnt"))]
fn count_hits(
    sample: &Sample,
    query: &Query,
    terms: &[FilterRanges],
    soft_bitmap: &[f32],
    max_hits: u32,
) -> u32 {
    let mut hits = 0;
    let (block_clusters, _) = sample.block_clusters.as_chunks();
    for (block, &[first, last]) in block_clusters.iter().enumerate() {
        let selectivities = soft_bitmap
            .get(usize::from(first)..=usize::from(last))
            .unwrap_or(&[]);
        if selectivities.iter().all(|&entry| entry == 0.0) {
            continue;
        }
        let Passing { whole, partial } = sample.passing(terms, block);
        if !is_empty(&whole) {
            hits += whole.iter().map(|word| word.count_ones()).sum::<u32>() * HIT;
        }
        if hits < max_hits && !is_empty(&partial) {
            sample.visit_fractions(query, block, partial, |_, fraction| {
                hits += (fraction * HIT as f32) as u32;
                hits < max_hits
            });
        }
        if hits >= max_hits {
            break;
        }
    }
    hits
}
