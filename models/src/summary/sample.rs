//! The sample bitmap: which of some stored rows pass a query.

use std::array::from_fn;
use std::ops::Range;

use multiversion::multiversion;
use smallvec::SmallVec;

use super::passing_rows::PassingRows;
use super::planes::{BLOCK, Bits, Planes, WORDS};
use crate::query::{Filter, Query, Rank, WHOLE};
use crate::{Invalid, require};

/// Ranges of one column that are tested a block at a time; the last stands in for any more.
const MOST_RANGES: usize = 512;
/// One hit. Hits are summed as integers, so that their order does not matter.
const HIT: u32 = 1 << 16;

/// Rows in cluster order, so that most blocks of a narrow query can be skipped.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub(crate) rows: usize,
    pub(crate) columns: Vec<Planes>,
    /// The first and last cluster of each block.
    pub(crate) block_clusters: Vec<u16>,
}

/// A filter, as ranges of one column's codes.
struct Probe<'a> {
    planes: &'a Planes,
    covered: SmallVec<[Range<u32>; 2]>,
    /// Those of the covered codes that may not pass whole.
    doubtful: SmallVec<[Range<u32>; 2]>,
}

/// The probes of one conjunction.
type Probes<'a> = SmallVec<[Probe<'a>; 12]>;

/// The rows of a block that may pass a query.
struct Passing {
    whole: Bits,
    /// Those that must be weighed one by one.
    doubtful: Bits,
}

impl Sample {
    /// `clusters` gives each row's cluster and must ascend.
    pub fn new(columns: Vec<Vec<Rank>>, clusters: &[u16]) -> Self {
        let exactly: Vec<_> = clusters.iter().map(|&cluster| [cluster; 2]).collect();
        Self::among_clusters(columns, &exactly)
    }

    /// `clusters` gives the first and the last cluster that each row may be in.
    pub fn among_clusters(columns: Vec<Vec<Rank>>, clusters: &[[u16; 2]]) -> Self {
        let block_clusters = clusters.chunks(BLOCK).flat_map(|block| {
            let widen =
                |[first, last]: [u16; 2], row: &[u16; 2]| [first.min(row[0]), last.max(row[1])];
            block.iter().fold(block[0], widen)
        });
        Self {
            rows: clusters.len(),
            columns: columns.iter().map(|ranks| Planes::new(ranks)).collect(),
            block_clusters: block_clusters.collect(),
        }
    }

    pub(crate) fn unclustered(columns: Vec<Planes>, rows: usize) -> Self {
        let blocks = columns.first().map_or(0, Planes::blocks);
        Self {
            rows,
            columns,
            block_clusters: vec![0; 2 * blocks],
        }
    }

    /// Passes only a sample of this many columns, each with all of its rows.
    pub(crate) fn check(&self, columns: usize, table_rows: u64) -> Result<(), Invalid> {
        require(
            (1..=table_rows).contains(&(self.rows as u64)),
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

    /// The passing rows, counted no further than `enough`: the cap bounds the work and keeps the
    /// order. A row in a partly selected gap counts in part. `order` lists filters narrowest first.
    pub fn hits(&self, query: &Query, soft_bitmap: &[f32], order: &[usize], enough: u32) -> f32 {
        let enough = enough * HIT;
        let hits = if query.alternatives.is_empty() {
            let mut probes = Probes::new();
            for &at in order {
                probes.push(self.probe(&query.filters[at]));
            }
            count_hits(
                self,
                query,
                std::slice::from_ref(&probes),
                soft_bitmap,
                enough,
            )
        } else {
            count_hits(self, query, &self.probes(query), soft_bitmap, enough)
        };
        hits.min(enough) as f32 / HIT as f32
    }

    /// How much each row passes.
    pub fn bitmap(&self, query: &Query) -> Vec<f32> {
        weigh_rows(self, query, &self.probes(query))
    }

    pub fn passing_rows(&self, query: &Query) -> PassingRows {
        mark_rows(self, query, &self.probes(query))
    }

    pub fn rank(&self, row: usize, column: usize) -> Rank {
        self.columns[column].rank(row)
    }

    /// Every row's rank in a column.
    pub fn ranks(&self, column: usize) -> impl Iterator<Item = Rank> {
        self.columns[column].ranks().take(self.rows)
    }

    /// The first and the last cluster that a row may be in.
    pub fn clusters_of(&self, row: usize) -> [u16; 2] {
        self.block_clusters.as_chunks().0[row / BLOCK]
    }

    /// At most `rows` of the rows, evenly spread.
    pub fn thinned(&self, rows: usize) -> Self {
        let rows = rows.min(self.rows);
        let pick = |column: &Planes| {
            (0..rows)
                .map(|row| column.rank(row * self.rows / rows))
                .collect()
        };
        Self::new(self.columns.iter().map(pick).collect(), &vec![0; rows])
    }

    fn probes(&self, query: &Query) -> Vec<Probes<'_>> {
        query
            .terms()
            .iter()
            .map(|term| term.iter().map(|filter| self.probe(filter)).collect())
            .collect()
    }

    #[inline]
    fn probe(&self, Filter { column, selection }: &Filter) -> Probe<'_> {
        let planes = &self.columns[*column];
        let mut probe = Probe {
            planes,
            covered: SmallVec::new(),
            doubtful: SmallVec::new(),
        };
        for span in selection.spans() {
            let codes = planes.codes(span.start, span.end);
            if !codes.is_empty() {
                let bridged = append(&mut probe.covered, codes.clone());
                if bridged.is_some() || span.share != WHOLE {
                    append(
                        &mut probe.doubtful,
                        bridged.unwrap_or(codes.start)..codes.end,
                    );
                }
            }
        }
        probe
    }

    /// The block's rows that meet any of the terms.
    #[inline(always)]
    fn passing(&self, terms: &[Probes<'_>], block: usize) -> Passing {
        let (mut whole, mut covered) = ([0; WORDS], [0; WORDS]);
        let rows_left = self.rows - block * BLOCK;
        'terms: for probes in terms {
            let mut rows = [u64::MAX; WORDS];
            if rows_left < BLOCK {
                rows = from_fn(|word| {
                    !u64::MAX.unbounded_shl(rows_left.saturating_sub(64 * word) as u32)
                });
            }
            for probe in probes {
                let within = probe.planes.within(block, &probe.covered);
                rows = from_fn(|word| rows[word] & within[word]);
                if is_empty(&rows) {
                    continue 'terms;
                }
            }
            covered = from_fn(|word| covered[word] | rows[word]);
            for probe in probes.iter().filter(|probe| !probe.doubtful.is_empty()) {
                let doubtful = probe.planes.within(block, &probe.doubtful);
                rows = from_fn(|word| rows[word] & !doubtful[word]);
            }
            whole = from_fn(|word| whole[word] | rows[word]);
        }
        Passing {
            whole,
            doubtful: from_fn(|word| covered[word] & !whole[word]),
        }
    }

    /// Shows `visit` each of the block's `rows` with its share, until that gives false. A row's
    /// share of a term is the product of its columns' shares, and its best term counts.
    #[inline(never)]
    fn weigh(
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
                let share = |Filter { column, selection }: &Filter| {
                    selection.share_of(self.columns[*column].rank(row)) as f32 / WHOLE as f32
                };
                let terms = query
                    .terms()
                    .iter()
                    .map(|term| term.iter().map(share).product::<f32>());
                if !visit(row, terms.fold(0.0, f32::max)) {
                    return;
                }
            }
        }
    }
}

/// Adds codes above the rest. If there is no room, the last range is stretched over codes that were
/// not asked for, and the first of those is returned.
fn append(ranges: &mut SmallVec<[Range<u32>; 2]>, codes: Range<u32>) -> Option<u32> {
    let is_full = ranges.len() == MOST_RANGES;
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

/// Each row's share, from zero to one.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn weigh_rows(sample: &Sample, query: &Query, terms: &[Probes]) -> Vec<f32> {
    let mut weights = Vec::with_capacity(sample.rows.next_multiple_of(BLOCK));
    for block in 0..sample.rows.div_ceil(BLOCK) {
        let Passing { whole, doubtful } = sample.passing(terms, block);
        for &bits in bytemuck::cast_slice::<u64, u32>(&whole) {
            weights.extend((0..32).map(|row| if bits & 1 << row == 0 { 0.0 } else { 1.0 }));
        }
        sample.weigh(query, block, doubtful, |row, share| {
            weights[row] = share;
            true
        });
    }
    weights.truncate(sample.rows);
    weights
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn mark_rows(sample: &Sample, query: &Query, terms: &[Probes]) -> PassingRows {
    let blocks = sample.rows.div_ceil(BLOCK);
    let mut rows = PassingRows {
        surely: Vec::with_capacity(blocks * WORDS),
        possibly: Vec::with_capacity(blocks * WORDS),
    };
    for block in 0..blocks {
        let Passing { whole, doubtful } = sample.passing(terms, block);
        rows.surely.extend(whole);
        rows.possibly.extend(whole);
        if !is_empty(&doubtful) {
            sample.weigh(query, block, doubtful, |row, share| {
                rows.surely[row / 64] |= u64::from(share >= 1.0) << (row % 64);
                rows.possibly[row / 64] |= u64::from(share > 0.0) << (row % 64);
                true
            });
        }
    }
    rows
}

/// The hits in units of [`HIT`], until they reach `enough`. A block is skipped if the soft bitmap
/// rules out all of its clusters.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl+popcnt", "x86_64+avx2+popcnt"))]
fn count_hits(
    sample: &Sample,
    query: &Query,
    terms: &[Probes],
    soft_bitmap: &[f32],
    enough: u32,
) -> u32 {
    let mut hits = 0;
    let (block_clusters, _) = sample.block_clusters.as_chunks();
    for (block, &[first, last]) in block_clusters.iter().enumerate() {
        let shares = soft_bitmap
            .get(usize::from(first)..=usize::from(last))
            .unwrap_or(&[]);
        if shares.iter().all(|&share| share == 0.0) {
            continue;
        }
        let Passing { whole, doubtful } = sample.passing(terms, block);
        if !is_empty(&whole) {
            hits += whole.iter().map(|word| word.count_ones()).sum::<u32>() * HIT;
        }
        if hits < enough && !is_empty(&doubtful) {
            sample.weigh(query, block, doubtful, |_, share| {
                hits += (share * HIT as f32) as u32;
                hits < enough
            });
        }
        if hits >= enough {
            break;
        }
    }
    hits
}
