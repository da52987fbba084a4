//! Translates a summary's ranks to new dictionaries, without reading the table again.
//!
//! Both dictionaries follow the column's sort order, so a row keeps its position in that order. Where a rank has been
//! split, its rows are distributed among the new ranks.

use super::marginal::Marginal;
use super::mixture::{Histograms, Mixture};
use super::sample::Sample;
use super::table::Summary;
use super::{BitPlanes, GOLDEN};
use crate::query::Rank;
use crate::{Invalid, require};

/// The mapping between two dictionaries of one column, given by the same rows' counts in each.
pub struct Reranking {
    from: Marginal,
    to: Marginal,
    /// The new rank of each old rank, or `None` if the old rank is split.
    unsplit: Vec<Option<Rank>>,
}

impl Reranking {
    pub fn new(from: Marginal, to: Marginal) -> Result<Self, Invalid> {
        require(
            from.rows() == to.rows(),
            "the dictionaries count other rows",
        )?;
        let rank_at = |position: u64| to.rank_at(position.min(to.rows() - 1));
        let unsplit = |rank: Rank| {
            let first = rank_at(from.rows_below(rank));
            (to.rows_below(first + 1) >= from.rows_below(rank + 1)).then_some(first)
        };
        Ok(Self {
            unsplit: (0..from.ranks()).map(unsplit).collect(),
            from,
            to,
        })
    }

    /// Returns the column's counts in the new dictionary.
    pub fn counts(&self) -> &Marginal {
        &self.to
    }

    /// Returns the new rank of a row with the old `rank`. If that rank is split, the row's number picks the part.
    pub fn rank(&self, rank: Rank, row: usize) -> Rank {
        let rank = rank.min(self.from.ranks() - 1);
        self.unsplit[usize::from(rank)].unwrap_or_else(|| {
            let offset = (row as u64).wrapping_mul(GOLDEN) >> 32;
            let position = self.from.rows_below(rank) + ((offset * self.from.count(rank)) >> 32);
            self.to.rank_at(position)
        })
    }

    /// The new ranks of every row of a sample's column.
    pub fn ranks(&self, sample: &Sample, column: usize) -> Vec<Rank> {
        let ranks = sample.ranks(column).enumerate();
        ranks.map(|(row, rank)| self.rank(rank, row)).collect()
    }

    /// Whether a bin can start at this new rank without splitting an old bin, except within the rank itself.
    pub fn can_start_bin(&self, histograms: &Histograms, rank: Rank) -> bool {
        let (edges, start) = (histograms.edges(), self.to.rows_below(rank));
        let next = edges.partition_point(|&edge| self.from.rows_below(edge) < start);
        edges
            .get(next)
            .is_some_and(|&edge| self.from.rows_below(edge) < start + self.to.count(rank).max(1))
    }

    /// Returns row counts as a matrix of clusters by bins, for bins with these `edges` among the new ranks. An occupied
    /// bin gets at least one row.
    pub fn bin_counts(&self, histograms: &Histograms, sizes: &[f32], edges: &[Rank]) -> Vec<u32> {
        const ROUNDING_ERROR: f64 = 1e-6;
        let fractions_below =
            |&edge: &Rank| histograms.fractions_below(&self.from, self.to.rows_below(edge));
        let below: Vec<_> = edges.iter().map(fractions_below).collect();
        let mut counts = Vec::with_capacity(sizes.len() * edges.len());
        for (cluster, &size) in sizes.iter().enumerate() {
            counts.extend(below.windows(2).map(|ends| {
                let rows = (ends[1][cluster] - ends[0][cluster]) * f64::from(size);
                (rows.round() as u32).max((rows > ROUNDING_ERROR).into())
            }));
        }
        counts
    }

    /// Returns a column's histograms over the new ranks, keeping the old bins as far as possible.
    fn histograms(&self, histograms: &Histograms, sizes: &[f32]) -> Histograms {
        let is_kept =
            |&rank: &Rank| self.to.count(rank) > 0 && self.can_start_bin(histograms, rank);
        let mut edges = vec![0];
        edges.extend((1..self.to.ranks()).filter(is_kept));
        edges.push(self.to.ranks());
        let counts = self.bin_counts(histograms, sizes, &edges);
        Histograms::from_counts(edges, &counts)
    }
}

impl Sample {
    /// Returns the sample in the new dictionaries, given a reranking for each column.
    pub(crate) fn reranked(&self, rerankings: &[Reranking]) -> Self {
        let planes = |column: usize| BitPlanes::new(&rerankings[column].ranks(self, column));
        Self {
            rows: self.rows,
            columns: (0..rerankings.len()).map(planes).collect(),
            block_clusters: self.block_clusters.clone(),
        }
    }
}

impl Summary {
    /// Returns the summary in the new dictionaries, with the same clusters and at most `sample_rows` sample rows.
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
            self.sample.evenly_spaced(sample_rows).reranked(rerankings),
            mixture,
            self.max_hits,
        )
    }
}
