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
/// Queries that are counted together.
const GROUP: usize = WORDS * 64;
const GROUPS_BETWEEN_REPORTS: usize = 32;
/// Rows are first added in counters of this many bits, which stay in registers.
const LOW_BITS: usize = 4;

type Bits = [u64; WORDS];

pub struct Counter<'a> {
    /// Where each column's ranks start in a group's table, then its end.
    starts: Vec<usize>,
    queries: Vec<&'a Query>,
    counts: Vec<u64>,
}

impl<'a> Counter<'a> {
    pub fn new(marginals: &[Marginal], queries: Vec<&'a Query>) -> Self {
        let mut starts = vec![0];
        for marginal in marginals {
            starts.push(starts[starts.len() - 1] + usize::from(marginal.ranks()) + 1);
        }
        Self {
            starts,
            counts: vec![0; queries.len()],
            queries,
        }
    }

    pub fn add(&mut self, context: Context<'_>, block: &Block) -> Result<()> {
        let groups: Vec<&[&Query]> = self.queries.chunks(GROUP).collect();
        let counts = context.map(
            "labelling a block of rows",
            &groups,
            GROUPS_BETWEEN_REPORTS,
            |group| {
                let mut counts = count_passing(
                    &self.accepted(group),
                    &self.starts[..block.width],
                    &block.ranks,
                );
                // Only users' queries have alternatives; the bits above stand for their hull.
                for (count, query) in counts
                    .iter_mut()
                    .zip(*group)
                    .filter(|(_, query)| !query.alternatives.is_empty())
                {
                    *count = block.rows().filter(|row| passes(query, row)).count() as u64;
                }
                counts
            },
        )?;
        self.counts
            .iter_mut()
            .zip(counts.concat())
            .for_each(|(total, count)| *total += count);
        Ok(())
    }

    pub fn counts(self) -> Vec<u64> {
        self.counts
    }

    /// Marks where each query starts and stops accepting, then runs the marks together.
    fn accepted(&self, group: &[&Query]) -> Vec<Bits> {
        let mut table = vec![[0; WORDS]; self.starts[self.starts.len() - 1]];
        for (at, query) in group.iter().enumerate() {
            for Filter { column, selection } in &query.filters {
                let (start, end) = (self.starts[*column], self.starts[*column + 1] - 1);
                let cuts = selection
                    .spans()
                    .iter()
                    .flat_map(|span| [span.start, span.end]);
                for place in cuts
                    .map(|rank| start + usize::from(rank))
                    .chain([start, end])
                {
                    table[place][at / 64] ^= 1 << (at % 64);
                }
            }
        }
        let mut running = [u64::MAX; WORDS];
        for bits in &mut table {
            running = std::array::from_fn(|word| running[word] ^ bits[word]);
            *bits = running;
        }
        table
    }
}

pub fn passes(query: &Query, row: &[Rank]) -> bool {
    query.terms().iter().any(|term| {
        term.iter()
            .all(|filter| filter.selection.share_of(row[filter.column]) > 0)
    })
}

#[inline(always)]
fn carry_into(counter: &mut [Bits], mut carry: Bits) {
    for plane in counter {
        let next = std::array::from_fn(|word| plane[word] & carry[word]);
        *plane = std::array::from_fn(|word| plane[word] ^ carry[word]);
        carry = next;
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn count_passing(accepted: &[Bits], starts: &[usize], ranks: &[Rank]) -> Vec<u64> {
    let planes = (usize::BITS - (ranks.len() / starts.len()).leading_zeros()) as usize;
    let mut high = vec![[0; WORDS]; planes];
    let mut low = [[0; WORDS]; LOW_BITS];
    for rows in ranks.chunks(starts.len() << LOW_BITS) {
        // So few rows overflow a low counter at most once.
        let mut overflow = [0; WORDS];
        for row in rows.chunks_exact(starts.len()) {
            let mut carry = [u64::MAX; WORDS];
            for (&start, &rank) in starts.iter().zip(row) {
                let bits = &accepted[start + usize::from(rank)];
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
    let count = |at: usize| {
        low.iter()
            .chain(&high)
            .enumerate()
            .map(|(bit, plane)| (plane[at / 64] >> (at % 64) & 1) << bit)
            .sum()
    };
    (0..GROUP).map(count).collect()
}
