//! Putting a summary's rows into other dictionaries, without reading the rows again.
//!
//! Both dictionaries keep the column's order, so a row keeps its position in that order. Where a rank
//! has been split, its rows are dealt out among the parts.

use super::marginal::Marginal;
use super::mixture::{Histograms, Mixture};
use super::sample::Sample;
use super::table::Summary;
use crate::query::Rank;
use crate::{Invalid, require};

/// Multiples of 2^64 over the golden ratio spread evenly, whatever their number.
const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;

/// The same rows of one column, counted in two dictionaries.
pub struct Reranking {
    from: Marginal,
    to: Marginal,
    /// For each rank of the first, its one rank in the second; `None` if it is split.
    whole: Vec<Option<Rank>>,
}

impl Reranking {
    pub fn new(from: Marginal, to: Marginal) -> Result<Self, Invalid> {
        require(
            from.rows() == to.rows(),
            "the dictionaries count other rows",
        )?;
        let rank_at = |position: u64| to.rank_at(position.min(to.rows() - 1));
        let whole = |rank: Rank| {
            let first = rank_at(from.below(rank));
            (to.below(first + 1) >= from.below(rank + 1)).then_some(first)
        };
        Ok(Self {
            whole: (0..from.ranks()).map(whole).collect(),
            from,
            to,
        })
    }

    /// The rows in the second dictionary.
    pub fn counts(&self) -> &Marginal {
        &self.to
    }

    /// The new rank of some row number `row`.
    pub fn rank(&self, rank: Rank, row: usize) -> Rank {
        let rank = rank.min(self.from.ranks() - 1);
        self.whole[usize::from(rank)].unwrap_or_else(|| {
            let along = (row as u64).wrapping_mul(GOLDEN) >> 32;
            let position = self.from.below(rank) + ((along * self.from.count(rank)) >> 32);
            self.to.rank_at(position)
        })
    }

    /// The new ranks of every row of a sample's column.
    pub fn ranks(&self, sample: &Sample, column: usize) -> Vec<Rank> {
        let ranks = sample.ranks(column).enumerate();
        ranks.map(|(row, rank)| self.rank(rank, row)).collect()
    }

    /// Whether a bin may start at this new rank and yet split no old bin, beyond the rank itself.
    pub fn is_edge(&self, histograms: &Histograms, rank: Rank) -> bool {
        let (edges, start) = (histograms.edges(), self.to.below(rank));
        let next = edges.partition_point(|&edge| self.from.below(edge) < start);
        edges
            .get(next)
            .is_some_and(|&edge| self.from.below(edge) < start + self.to.count(rank).max(1))
    }

    /// Each cluster's rows in turn, in bins that have these `edges` among the new ranks. They are
    /// rounded up, so that no bin is emptied.
    pub fn bin_counts(&self, histograms: &Histograms, sizes: &[f32], edges: &[Rank]) -> Vec<u32> {
        const ROUNDING_ERROR: f64 = 1e-6;
        let shares_below = |&edge: &Rank| histograms.shares_below(&self.from, self.to.below(edge));
        let below: Vec<_> = edges.iter().map(shares_below).collect();
        let mut counts = Vec::with_capacity(sizes.len() * edges.len());
        for (cluster, &size) in sizes.iter().enumerate() {
            counts.extend(below.windows(2).map(|ends| {
                let rows = (ends[1][cluster] - ends[0][cluster]) * f64::from(size);
                (rows.round() as u32).max((rows > ROUNDING_ERROR).into())
            }));
        }
        counts
    }

    fn histograms(&self, histograms: &Histograms, sizes: &[f32]) -> Histograms {
        let is_kept = |&rank: &Rank| self.to.count(rank) > 0 && self.is_edge(histograms, rank);
        let inner = (1..self.to.ranks()).filter(is_kept);
        let edges: Vec<_> = [0]
            .into_iter()
            .chain(inner)
            .chain([self.to.ranks()])
            .collect();
        let counts = self.bin_counts(histograms, sizes, &edges);
        Histograms::from_counts(edges, &counts)
    }
}

impl Sample {
    /// `rerankings` has one for each column.
    pub(crate) fn reranked(&self, rerankings: &[Reranking]) -> Self {
        let planes = |(column, reranking): (usize, &Reranking)| {
            super::Planes::new(&reranking.ranks(self, column))
        };
        Self {
            rows: self.rows,
            columns: rerankings.iter().enumerate().map(planes).collect(),
            block_clusters: self.block_clusters.clone(),
        }
    }
}

impl Summary {
    /// The same clusters, and at most `sample_rows` of the sample.
    pub(crate) fn reranked(
        &self,
        rerankings: &[Reranking],
        sample_rows: usize,
    ) -> Result<Self, Invalid> {
        let mixture = self.mixture.as_ref().map(|Mixture { sizes, columns }| {
            let columns = columns.iter().zip(rerankings);
            let columns = columns.map(|(old, reranking)| reranking.histograms(old, sizes));
            Mixture::new(sizes.clone(), columns.collect())
        });
        Self::new(
            rerankings.iter().map(|column| column.to.clone()).collect(),
            self.sample.thinned(sample_rows).reranked(rerankings),
            mixture,
            self.enough_hits,
        )
    }
}
