//! The sample bitmap: which of some stored rows pass a query.

use multiversion::multiversion;
use smallvec::SmallVec;

use crate::query::{Filter, Query, Rank, Selection, WHOLE};
use crate::{Invalid, require};

/// Rows that are tested together.
const BLOCK: usize = 64;
/// Fills the last block; no selection reaches it.
const NO_ROW: Rank = Rank::MAX;
/// Ranges of one column that are tested in vector registers; the last stands in for any more.
const VECTOR_RANGES: usize = 16;
/// One hit. Hits are summed as integers, so that their order does not matter.
const HIT: u32 = 1 << 16;

/// Rows in cluster order, so that most blocks of a narrow query can be skipped.
#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    pub(crate) rows: usize,
    /// Each column's ranks, padded to whole blocks.
    pub(crate) columns: Vec<Vec<Rank>>,
    /// The first and last cluster of each block.
    pub(crate) block_clusters: Vec<u16>,
}

struct Probe<'a> {
    ranks: &'a [Rank],
    blocks: &'a [[Rank; BLOCK]],
    /// Starts and lengths that cover the selection.
    ranges: SmallVec<[(Rank, Rank); 2]>,
    /// Present when passing `ranges` does not prove a whole hit.
    recheck: Option<&'a Selection>,
}

type Probes<'a> = SmallVec<[Probe<'a>; 12]>;

impl Sample {
    /// `clusters` gives each row's cluster and must ascend.
    pub fn new(mut columns: Vec<Vec<Rank>>, clusters: &[u16]) -> Self {
        let rows: usize = clusters.len();
        columns.iter_mut().for_each(|column| column.resize(rows.next_multiple_of(BLOCK), NO_ROW));
        let block_clusters = clusters.chunks(BLOCK).flat_map(|block| [block[0], block[block.len() - 1]]);
        Self { rows, columns, block_clusters: block_clusters.collect() }
    }

    pub(crate) fn check(&self, columns: usize, table_rows: u64) -> Result<(), Invalid> {
        require((1..=table_rows).contains(&(self.rows as u64)), "the sample's size is out of range")?;
        let blocks: usize = self.rows.div_ceil(BLOCK);
        let fits: bool = self.columns.len() == columns
            && self.columns.iter().all(|column| column.len() == blocks * BLOCK)
            && self.block_clusters.len() == 2 * blocks;
        require(fits, "the sample has a wrong shape")
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The passing rows, counted no further than `enough`: the cap bounds the work and keeps the
    /// order. A row in a partly selected gap counts in part. `order` lists columns narrowest first.
    pub fn hits(&self, query: &Query, soft_bitmap: &[f32], order: &[usize], enough: u32) -> f32 {
        let terms: SmallVec<[Probes<'_>; 1]> =
            query.terms().iter().map(|term| self.probes(term, order)).collect();
        count_hits(&terms, self, soft_bitmap, enough * HIT).min(enough * HIT) as f32 / HIT as f32
    }

    /// How much each row passes.
    pub fn bitmap(&self, query: &Query) -> Vec<f32> {
        let terms: Vec<Probes<'_>> = query.terms().iter().map(|term| self.probes(term, &[])).collect();
        let mut bitmap: Vec<f32> = weigh_rows(&terms, self.rows.div_ceil(BLOCK));
        bitmap.truncate(self.rows);
        bitmap
    }

    /// At most `rows` of the rows, evenly spread.
    pub fn thinned(&self, rows: usize) -> Self {
        let rows: usize = rows.min(self.rows);
        let pick = |column: &Vec<Rank>| (0..rows).map(|row| column[row * self.rows / rows]).collect();
        Self::new(self.columns.iter().map(pick).collect(), &vec![0; rows])
    }

    fn probes<'a>(&'a self, filters: &'a [Filter], order: &[usize]) -> Probes<'a> {
        let probe = |Filter { column, selection }: &'a Filter| {
            let mut ranges: SmallVec<[(Rank, Rank); 2]> = SmallVec::new();
            let mut exact: bool = selection.is_whole();
            for span in selection.spans() {
                let full: bool = ranges.len() == VECTOR_RANGES;
                match ranges.last_mut() {
                    Some((start, length)) if *start + *length == span.start || full => {
                        exact &= *start + *length == span.start;
                        *length = span.end - *start;
                    }
                    _ => ranges.push((span.start, span.end - span.start)),
                }
            }
            let ranks: &[Rank] = &self.columns[*column];
            Probe { ranks, blocks: ranks.as_chunks().0, ranges, recheck: (!exact).then_some(selection) }
        };
        // Shares are multiplied in the order of the probes, which must not vary between queries.
        if order.len() == filters.len() && filters.iter().filter(|own| !own.selection.is_whole()).count() <= 2
        {
            order.iter().map(|&at| probe(&filters[at])).collect()
        } else {
            filters.iter().map(probe).collect()
        }
    }
}

/// One for each row of the block that is within every probe's ranges; `None` if no row is.
#[inline(always)]
fn passing(probes: &[Probe<'_>], block: usize) -> Option<[u16; BLOCK]> {
    let mut mask: [u16; BLOCK] = [1; BLOCK];
    for probe in probes {
        let ranks: &[Rank; BLOCK] = &probe.blocks[block];
        let mut within: [u16; BLOCK] = [0; BLOCK];
        for &(start, length) in &probe.ranges {
            for row in 0..BLOCK {
                within[row] |= u16::from(ranks[row].wrapping_sub(start) < length);
            }
        }
        for row in 0..BLOCK {
            mask[row] &= within[row];
        }
        if mask.iter().fold(0, |any, row| any | row) == 0 {
            return None;
        }
    }
    Some(mask)
}

#[inline(always)]
fn weigh_block(terms: &[Probes<'_>], block: usize) -> Option<[f32; BLOCK]> {
    let mut weights: Option<[f32; BLOCK]> = None;
    for probes in terms {
        let Some(mask) = passing(probes, block) else { continue };
        let mut own: [f32; BLOCK] = mask.map(f32::from);
        for (probe, selection) in probes.iter().filter_map(|probe| Some((probe, probe.recheck?))) {
            for row in (0..BLOCK).filter(|&row| mask[row] != 0) {
                own[row] *= selection.share_of(probe.ranks[block * BLOCK + row]) as f32 / WHOLE as f32;
            }
        }
        let weights: &mut [f32; BLOCK] = weights.get_or_insert([0.0; BLOCK]);
        for row in 0..BLOCK {
            weights[row] = weights[row].max(own[row]);
        }
    }
    weights
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn weigh_rows(terms: &[Probes], blocks: usize) -> Vec<f32> {
    let mut weights: Vec<f32> = Vec::with_capacity(blocks * BLOCK);
    for block in 0..blocks {
        weights.extend(weigh_block(terms, block).unwrap_or([0.0; BLOCK]));
    }
    weights
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn count_hits(terms: &[Probes], sample: &Sample, soft_bitmap: &[f32], enough: u32) -> u32 {
    if terms.iter().any(|probes| probes.is_empty()) {
        return (sample.rows as u64 * u64::from(HIT)).min(u64::from(enough)) as u32;
    }
    let plain: bool = terms.len() == 1 && terms[0].iter().all(|probe| probe.recheck.is_none());
    let mut hits: u32 = 0;
    for (block, &[first, last]) in sample.block_clusters.as_chunks().0.iter().enumerate() {
        let shares: &[f32] = soft_bitmap.get(usize::from(first)..=usize::from(last)).unwrap_or(&[]);
        if shares.iter().all(|&share| share == 0.0) {
            continue;
        }
        if plain {
            if let Some(mask) = passing(&terms[0], block) {
                hits += u32::from(mask.iter().sum::<u16>()) * HIT;
            }
        } else if let Some(weights) = weigh_block(terms, block) {
            hits += weights.iter().map(|weight| (weight * HIT as f32) as u32).sum::<u32>();
        }
        if hits >= enough {
            break;
        }
    }
    hits
}
