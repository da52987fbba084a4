//! The summary of a table that has grown, built from its old summary and its new rows.
//!
//! The new rows get clusters of their own, in proportion to their number. Old clusters merge so that the total stays
//! within its limit, and the old sample is thinned to the new one's rate.

use std::ops::Range;

use monom_models::query::Rank;
use monom_models::summary::{Histograms, Marginal, Mixture, Reranking, Sample, Summary};

use super::bins::Bins;
use super::budget::{self, TableBins};
use super::counter::{ClusterCounter, ClusterCounts, SortedRows, by_cluster};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::scan::{Appended, DRAWN_ROWS};

pub struct GrownSummary {
    pub summary: Summary,
    /// For each cluster, the old clusters that it is made of. A cluster of new rows lists all of them.
    pub origins: Vec<Range<usize>>,
}

/// Neighbouring old clusters that have become one.
struct Merged {
    clusters: Range<usize>,
    counts: ClusterCounts,
}

impl GrownSummary {
    /// Adds the `appended` rows to the `old` summary, whose `mixture` is given.
    pub fn new(
        context: Context<'_>,
        old: &Summary,
        mixture: &Mixture,
        appended: &Appended,
        seed: u64,
    ) -> Result<Self> {
        let Appended {
            source,
            new_counts,
            rerankings,
        } = appended;
        let mut bins = TableBins::new(source, new_counts);
        let mut old_counts = Vec::new();
        for (column, (bins, reranking)) in bins.histograms.iter_mut().zip(rerankings).enumerate() {
            let histograms = mixture.histograms(column);
            let counts = &source.marginals[column];
            *bins = bins_on_old_edges(counts, bins.count(), histograms, reranking);
            old_counts.push(reranking.bin_counts(histograms, mixture.sizes(), &bins.edges));
        }
        let old_sizes = mixture.sizes().iter().map(|&size| size as u32);
        let old_clusters: Vec<_> = by_cluster(old_sizes, &old_counts, &bins.histograms).collect();

        let (rows, new_rows) = (source.rows(), source.rows() - old.rows());
        let max_clusters = budget::max_clusters(source);
        let mut counter = ClusterCounter::new(bins);
        let max_new = (max_clusters as u64 * new_rows)
            .div_ceil(rows)
            .min(max_clusters as u64 - 1);
        context.in_span(0.0..0.6, |context| {
            counter.fit_clusters(context, &source.drawn, max_new as usize, seed)
        })?;
        context.in_span(0.6..1.0, |context| {
            source.for_each_block(context, |context, block| {
                counter.add(context, block);
                context.progress("counting rows into clusters", 1, 1)
            })
        })?;
        let new_clusters = counter.occupied();
        let merged = merge_clusters(old_clusters, max_clusters - new_clusters.len());

        let cluster_count = merged.len() + new_clusters.len();
        let affordable = budget::sample_rows(source, &counter.bins.histograms, cluster_count);
        // Old and new rows must be sampled at one rate: the highest that the budget and both samples allow.
        let rate = ((affordable as u64).min(DRAWN_ROWS) as f64 / rows as f64)
            .min(old.sample().rows() as f64 / old.rows() as f64)
            .min(source.drawn.len() as f64 / new_rows as f64);
        let [of_old, of_new] = [old.rows(), new_rows].map(|rows| (rate * rows as f64) as usize);
        let new_sample = counter.in_cluster_order(context, &source.drawn.first(of_new));
        let sample = merge_samples(old.sample(), of_old.max(1), rerankings, &merged, new_sample);

        let (mut origins, mut clusters): (Vec<_>, Vec<_>) = merged
            .into_iter()
            .map(|merged| (merged.clusters, merged.counts))
            .unzip();
        clusters.extend(new_clusters);
        origins.resize(clusters.len(), 0..mixture.sizes().len());
        let mixture = Some(counter.mixture(&clusters));
        // The network is kept, and has seen no more hits than its own summary counted.
        let summary = Summary::new(source.marginals.clone(), sample, mixture, old.max_hits());
        Ok(Self {
            summary: summary.map_err(Error::internal)?,
            origins,
        })
    }
}

/// Returns bins that start only at old bins' edges, or around a value common enough to fill a bin. Splitting any other
/// old bin would blur its counts a little more at each refresh.
fn bins_on_old_edges(
    counts: &Marginal,
    max_bins: usize,
    old: &Histograms,
    reranking: &Reranking,
) -> Bins {
    let is_common = |rank: Rank| counts.count(rank) * max_bins as u64 >= counts.rows();
    let follows_common = |rank: Rank| {
        counts
            .rows_below(rank)
            .checked_sub(1)
            .is_some_and(|row| is_common(counts.rank_at(row)))
    };
    Bins::starting_at(counts, max_bins, |rank| {
        reranking.can_start_bin(old, rank) || is_common(rank) || follows_common(rank)
    })
}

/// Merges the most similar neighbours until `max_clusters` are left. Clusters are numbered in the order of their
/// splits, so neighbours are similar, and the sample stays in cluster order.
fn merge_clusters(clusters: Vec<ClusterCounts>, max_clusters: usize) -> Vec<Merged> {
    let alone = |(index, counts): (usize, ClusterCounts)| Merged {
        clusters: index..index + 1,
        counts,
    };
    let mut merged: Vec<_> = clusters.into_iter().enumerate().map(alone).collect();
    let cost_at = |merged: &[Merged], index: usize| {
        merge_cost(&merged[index].counts, &merged[index + 1].counts)
    };
    let mut costs: Vec<_> = (0..merged.len() - 1)
        .map(|index| cost_at(&merged, index))
        .collect();
    while merged.len() > max_clusters
        && let Some(index) = (0..costs.len()).min_by(|&a, &b| costs[a].total_cmp(&costs[b]))
    {
        let (Merged { clusters, counts }, kept) = (merged.remove(index + 1), &mut merged[index]);
        kept.clusters.end = clusters.end;
        kept.counts.rows += counts.rows;
        let bins = kept.counts.columns.iter_mut().flatten();
        bins.zip(counts.columns.concat())
            .for_each(|(rows, more)| *rows += more);
        costs.remove(index);
        for index in index.saturating_sub(1)..costs.len().min(index + 1) {
            costs[index] = cost_at(&merged, index);
        }
    }
    merged
}

/// Returns the cost of merging two clusters: Ward's criterion, with the Hellinger distance between their histograms.
fn merge_cost(left: &ClusterCounts, right: &ClusterCounts) -> f64 {
    fn roots(cluster: &ClusterCounts) -> impl Iterator<Item = f64> {
        let bins = cluster.columns.iter().flatten();
        bins.map(|&rows| (f64::from(rows) / f64::from(cluster.rows)).sqrt())
    }
    let distance: f64 = roots(left)
        .zip(roots(right))
        .map(|(left, right)| (left - right).powi(2))
        .sum();
    distance / (f64::from(left.rows).recip() + f64::from(right.rows).recip())
}

/// Returns a sample of `rows` evenly spaced rows of the `old` one, followed by the `new` rows.
fn merge_samples(
    old: &Sample,
    rows: usize,
    rerankings: &[Reranking],
    merged: &[Merged],
    new: SortedRows,
) -> Sample {
    let kept: Vec<_> = (0..rows).map(|row| row * old.rows() / rows).collect();
    let number = |cluster: u16| {
        merged.partition_point(|merged| merged.clusters.end <= cluster.into()) as u16
    };
    let of_old = kept.iter().map(|&row| old.cluster_range(row).map(number));
    let of_new = new
        .clusters
        .iter()
        .map(|cluster| [merged.len() as u16 + cluster; 2]);
    let clusters: Vec<_> = of_old.chain(of_new).collect();
    let column = |(column, new_ranks): (usize, Vec<Rank>)| {
        let ranks = rerankings[column].ranks(old, column);
        kept.iter()
            .map(|&row| ranks[row])
            .chain(new_ranks)
            .collect()
    };
    let columns = new.columns.into_iter().enumerate().map(column);
    Sample::with_cluster_ranges(columns.collect(), &clusters)
}
