//! Assigning a table's rows to the clusters of a model that is kept, so that its join keys can be counted by cluster.

use monom_models::summary::{Mixture, Reranking, Summary};

use super::cluster::Clusters;
use super::points::Points;
use super::summariser::ClusteredSummary;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::scan::{Block, KeptModel, Source};
use crate::scope::Scope;

/// The drawn rows on which the clusters' weights are adjusted, and how often.
const BALANCING_ROWS: usize = 100_000;
const BALANCING_ROUNDS: usize = 4;

impl ClusteredSummary {
    /// Puts each row into the cluster under whose histograms it is likeliest. A model does not record which rows a
    /// cluster had, so a few rows end up in another one. The clusters are weighted so as to keep their sizes.
    pub fn of_kept(
        context: Context<'_>,
        scope: &Scope,
        source: &Source,
        kept: &KeptModel,
    ) -> Result<Self> {
        let summary = kept.model.summary();
        let mixture = summary
            .mixture()
            .ok_or_else(|| Error::internal("a kept model has no clusters"))?;
        let cells = cells_of_ranks(summary, mixture);
        let points = |block: &Block| {
            let of_row = |row: &[u16]| {
                Vec::from_iter(
                    row.iter()
                        .zip(&cells)
                        .map(|(&rank, cells)| cells[usize::from(rank)]),
                )
            };
            Points {
                width: block.width,
                cells: block.rows().flat_map(of_row).collect(),
            }
        };
        let sizes = Vec::from_iter(mixture.sizes().iter().map(|&size| size as u32));
        let mut clusters =
            Clusters::from_histograms(&cell_counts(summary, mixture)?, &sizes, cells.len());
        let drawn = points(&source.drawn.first(BALANCING_ROWS));
        for _ in 0..BALANCING_ROUNDS {
            context.progress("assigning rows to clusters", 0, 1)?;
            clusters.balance(&clusters.assign(context, &drawn), &sizes);
        }
        let mut assignments = scope.scratch.column();
        source.for_each_block(context, |context, block| {
            context.progress("assigning rows to clusters", 0, 1)?;
            assignments.push(&clusters.assign(context, &points(block)))
        })?;
        Ok(Self {
            summary: summary.clone(),
            clusters: assignments,
            sample_positions: kept.sample_positions.clone(),
        })
    }
}

/// Returns, for each column, the cell of each rank.
fn cells_of_ranks(summary: &Summary, mixture: &Mixture) -> Vec<Vec<u16>> {
    let mut next_cell = 0..;
    let of_column = |column: usize| {
        let mut cells = Vec::new();
        for (&end, cell) in mixture.histograms(column).edges()[1..]
            .iter()
            .zip(&mut next_cell)
        {
            cells.resize(end.into(), cell);
        }
        cells
    };
    (0..summary.marginals().len()).map(of_column).collect()
}

/// Returns the rows in each cell, as a matrix of clusters by cells.
fn cell_counts(summary: &Summary, mixture: &Mixture) -> Result<Vec<u32>> {
    let mut by_cluster = vec![Vec::new(); mixture.sizes().len()];
    for (column, marginal) in summary.marginals().iter().enumerate() {
        let histograms = mixture.histograms(column);
        let unchanged =
            Reranking::new(marginal.clone(), marginal.clone()).map_err(Error::internal)?;
        let counts = unchanged.bin_counts(histograms, mixture.sizes(), histograms.edges());
        for (cells, bins) in by_cluster
            .iter_mut()
            .zip(counts.chunks(histograms.edges().len() - 1))
        {
            cells.extend_from_slice(bins);
        }
    }
    Ok(by_cluster.concat())
}
