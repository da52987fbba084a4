//! Counting thousands of queries in one pass over the rows.
//!
//! Each rank of each column gets a bit for every query that accepts it. A row then passes the
//! queries left in the AND of its ranks' bits, and these are added up in bit-sliced counters.

use monom_models::query::{Filter, Query, Rank};
use monom_models::summary::Marginal;
use multiversion::multiversion;

use crate::context::Context;
use crate::error::Result;
use crate::scan::Block;

const WORDS: usize = 8;
/// The queries that are counted together, one bit each.
const GROUP_QUERIES: usize = WORDS * 64;
const GROUPS_PER_REPORT: usize = 32;
/// Rows are first added in counters of this many bits, which stay in registers.
const LOW_BITS: usize = 4;

type Bits = [u64; WORDS];

/// The running counts of some queries of one table.
pub struct Counter<'a> {
    marginals: &'a [Marginal],
    queries: Vec<&'a Query>,
    counts: Vec<u64>,
}

/// For each rank of each column, a bit for each query of a group that accepts it. Neighbouring ranks mostly have the
/// same bits, which are stored once so that they stay in the CPU's cache.
struct Accepted {
    /// Where each column's ranks start in `of_rank`.
    starts: Vec<usize>,
    /// Each rank's index in `bits`.
    of_rank: Vec<u32>,
    bits: Vec<Aligned>,
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Aligned(Bits);

impl<'a> Counter<'a> {
    pub fn new(marginals: &'a [Marginal], queries: Vec<&'a Query>) -> Self {
        Self {
            marginals,
            counts: vec![0; queries.len()],
            queries,
        }
    }

    /// Adds a block's passing rows to each query's count.
    pub fn add(&mut self, context: Context<'_>, block: &Block) -> Result<()> {
        let groups: Vec<_> = self.queries.chunks(GROUP_QUERIES).collect();
        let counts = context.map("labelling", &groups, GROUPS_PER_REPORT, |group| {
            let mut counts = count_passing(&Accepted::new(self.marginals, group), &block.ranks);
            // Only users' queries have alternatives (OR). The bits test only the conjunction that encloses them, so
            // those queries are counted row by row.
            for (count, query) in counts.iter_mut().zip(*group) {
                if !query.alternatives.is_empty() {
                    *count = block.rows().filter(|row| passes(query, row)).count() as u64;
                }
            }
            counts
        })?;
        for (total, count) in self.counts.iter_mut().zip(counts.concat()) {
            *total += count;
        }
        Ok(())
    }

    pub fn counts(self) -> Vec<u64> {
        self.counts
    }
}

impl Accepted {
    /// Lists the ranks at which each query starts or stops accepting, then sweeps over them in order.
    fn new(marginals: &[Marginal], group: &[&Query]) -> Self {
        let mut flips = vec![Vec::new(); marginals.len()];
        for (index, query) in group.iter().enumerate() {
            for Filter { column, selection } in &query.filters {
                let ends = selection
                    .spans()
                    .iter()
                    .flat_map(|span| [span.start, span.end]);
                flips[*column].extend(ends.chain([0]).map(|rank| (rank, index)));
            }
        }
        let (mut starts, mut of_rank, mut bits) = (Vec::new(), Vec::new(), Vec::new());
        for (marginal, mut flips) in marginals.iter().zip(flips) {
            flips.sort_unstable_by_key(|&(rank, _)| rank);
            let (start, mut running) = (of_rank.len(), [u64::MAX; WORDS]);
            let mut run_to = |rank: Rank, running: Bits| {
                if of_rank.len() < start + usize::from(rank) {
                    of_rank.resize(start + usize::from(rank), bits.len() as u32);
                    bits.push(Aligned(running));
                }
            };
            for (rank, query) in flips {
                run_to(rank, running);
                running[query / 64] ^= 1 << (query % 64);
            }
            run_to(marginal.ranks(), running);
            starts.push(start);
        }
        Self {
            starts,
            of_rank,
            bits,
        }
    }
}

/// Whether a row of ranks satisfies the query.
pub fn passes(query: &Query, row: &[Rank]) -> bool {
    query.terms().iter().any(|term| {
        term.iter()
            .all(|filter| filter.selection.fraction_of(row[filter.column]) > 0)
    })
}

/// Adds one to each query's bit-sliced counter where `carry` has its bit set.
#[inline(always)]
fn carry_into(counter: &mut [Bits], mut carry: Bits) {
    for plane in counter {
        let next = std::array::from_fn(|word| plane[word] & carry[word]);
        *plane = std::array::from_fn(|word| plane[word] ^ carry[word]);
        carry = next;
    }
}

/// Returns how many rows each query of a group accepts. `ranks` holds the rows one after another.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn count_passing(accepted: &Accepted, ranks: &[Rank]) -> Vec<u64> {
    let starts = accepted.starts.as_slice();
    let planes = (usize::BITS - (ranks.len() / starts.len()).leading_zeros()) as usize;
    let mut high = vec![[0; WORDS]; planes];
    let mut low = [[0; WORDS]; LOW_BITS];
    for rows in ranks.chunks(starts.len() << LOW_BITS) {
        // A chunk has 2^LOW_BITS rows, so it overflows a low counter at most once.
        let mut overflow = [0; WORDS];
        for row in rows.chunks_exact(starts.len()) {
            let mut carry = [u64::MAX; WORDS];
            for (&start, &rank) in starts.iter().zip(row) {
                let index = accepted.of_rank[start + usize::from(rank)];
                let Aligned(bits) = &accepted.bits[index as usize];
                carry = std::array::from_fn(|word| carry[word] & bits[word]);
            }
            for plane in &mut low {
                let next = std::array::from_fn(|word| plane[word] & carry[word]);
                *plane = std::array::from_fn(|word| plane[word] ^ carry[word]);
                carry = next;
            }
            overflow = std::array::from_fn(|word| overflow[word] | carry[word]);
        }
        carry_into(&mut high, overflow);
    }
    let count = |query: usize| {
        low.iter()
            .chain(&high)
            .enumerate()
            .map(|(bit, plane)| (plane[query / 64] >> (query % 64) & 1) << bit)
            .sum()
    };
    (0..GROUP_QUERIES).map(count).collect()
}
