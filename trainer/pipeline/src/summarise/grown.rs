//! The summary of a table that has grown, from its old summary and its new rows.
//!
//! The new rows get clusters of their own, in proportion to their number. Old clusters merge to make
//! room, and the old sample is thinned to the new one's rate.

use std::ops::Range;

use monom_models::query::Rank;
use monom_models::summary::{Histograms, Marginal, Mixture, Reranking, Sample, Summary};

use super::bins::Bins;
use super::budget::{self, TableBins};
use super::tally::{ClusterCounts, Sorted, Tally, by_cluster};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::scan::{Appended, DRAWN_ROWS};

pub struct Grown {
    pub summary: Summary,
    /// For each cluster, the old ones that it is made of; for one of new rows, all of them.
    pub origins: Vec<Range<usize>>,
}

/// Neighbouring old clusters that have become one.
struct Merged {
    clusters: Range<usize>,
    counts: ClusterCounts,
}

impl Grown {
    /// `mixture` is the old summary's.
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
            *bins = among_old_edges(
                &source.marginals[column],
                bins.count(),
                histograms,
                reranking,
            );
            old_counts.push(reranking.bin_counts(histograms, mixture.sizes(), &bins.edges));
        }
        let old_sizes = mixture.sizes().iter().map(|&size| size as u32);
        let old_clusters: Vec<_> = by_cluster(old_sizes, &old_counts, &bins.histograms).collect();

        let (rows, new_rows) = (source.rows(), source.rows() - old.rows());
        let most = budget::most_clusters(source);
        let mut tally = Tally::new(bins);
        let most_new = (most as u64 * new_rows).div_ceil(rows).min(most as u64 - 1);
        context.part(0.0..0.6, |context| {
            tally.fit_clusters(context, &source.drawn, most_new as usize, seed)
        })?;
        context.part(0.6..1.0, |context| {
            source.for_each_block(context, |context, block| {
                tally.add(context, block);
                context
                    .monitor
                    .progress("counting rows into clusters", 1, 1)
            })
        })?;
        let new_clusters = tally.occupied();
        let merged = merge(old_clusters, most - new_clusters.len());

        let affordable = budget::sample_rows(
            source,
            &tally.bins.histograms,
            merged.len() + new_clusters.len(),
        );
        let rate = ((affordable as u64).min(DRAWN_ROWS) as f64 / rows as f64)
            .min(old.sample().rows() as f64 / old.rows() as f64)
            .min(source.drawn.len() as f64 / new_rows as f64);
        let [of_old, of_new] = [old.rows(), new_rows].map(|rows| (rate * rows as f64) as usize);
        let new_sample = tally.in_cluster_order(context, &source.drawn.first(of_new));
        let sample = sample(old.sample(), of_old.max(1), rerankings, &merged, new_sample);

        let (mut origins, mut clusters): (Vec<_>, Vec<_>) = merged
            .into_iter()
            .map(|merged| (merged.clusters, merged.counts))
            .unzip();
        clusters.extend(new_clusters);
        origins.resize(clusters.len(), 0..mixture.sizes().len());
        let mixture = Some(tally.mixture(&clusters));
        let summary = Summary::new(
            source.marginals.clone(),
            sample,
            mixture,
            budget::enough_hits(source),
        );
        Ok(Self {
            summary: summary.map_err(Error::internal)?,
            origins,
        })
    }
}

/// Splitting an old bin would blur it a little more at each refresh, so only a common value does.
fn among_old_edges(
    counts: &Marginal,
    most: usize,
    old: &Histograms,
    reranking: &Reranking,
) -> Bins {
    let is_common = |rank: Rank| counts.count(rank) * most as u64 >= counts.rows();
    let follows_common = |rank: Rank| {
        counts
            .below(rank)
            .checked_sub(1)
            .is_some_and(|row| is_common(counts.rank_at(row)))
    };
    Bins::starting_at(counts, most, |rank| {
        reranking.is_edge(old, rank) || is_common(rank) || follows_common(rank)
    })
}

/// Merges the most alike neighbours until `most` are left. Clusters lie in the order in which they were
/// split, so neighbours are akin, and the sample stays in order.
fn merge(clusters: Vec<ClusterCounts>, most: usize) -> Vec<Merged> {
    let alone = |(at, counts): (usize, ClusterCounts)| Merged {
        clusters: at..at + 1,
        counts,
    };
    let mut merged: Vec<_> = clusters.into_iter().enumerate().map(alone).collect();
    let loss_at = |merged: &[Merged], at: usize| loss(&merged[at].counts, &merged[at + 1].counts);
    let mut losses: Vec<_> = (0..merged.len() - 1)
        .map(|at| loss_at(&merged, at))
        .collect();
    while merged.len() > most
        && let Some(at) = (0..losses.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b]))
    {
        let (Merged { clusters, counts }, kept) = (merged.remove(at + 1), &mut merged[at]);
        kept.clusters.end = clusters.end;
        kept.counts.rows += counts.rows;
        let bins = kept.counts.columns.iter_mut().flatten();
        bins.zip(counts.columns.concat())
            .for_each(|(rows, more)| *rows += more);
        losses.remove(at);
        for at in at.saturating_sub(1)..losses.len().min(at + 1) {
            losses[at] = loss_at(&merged, at);
        }
    }
    merged
}

/// Ward's criterion, with the Hellinger distance between the two clusters' histograms.
fn loss(left: &ClusterCounts, right: &ClusterCounts) -> f64 {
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

/// `rows` of the old sample, evenly spread, and then the new one.
fn sample(
    old: &Sample,
    rows: usize,
    rerankings: &[Reranking],
    merged: &[Merged],
    new: Sorted,
) -> Sample {
    let kept: Vec<_> = (0..rows).map(|row| row * old.rows() / rows).collect();
    let number = |cluster: u16| {
        merged.partition_point(|merged| merged.clusters.end <= cluster.into()) as u16
    };
    let of_old = kept.iter().map(|&row| old.clusters_of(row).map(number));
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
    Sample::among_clusters(
        new.columns.into_iter().enumerate().map(column).collect(),
        &clusters,
    )
}
