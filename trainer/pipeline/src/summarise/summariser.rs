//! Counting a table's rows into its clusters as they stream past, and drawing its sample.

use monom_models::query::Rank;
use monom_models::summary::{CLASSIC_SAMPLE_ROWS, Histograms, Mixture, Sample, Summary};

use super::bins::Bins;
use super::budget::{self, TableBins};
use super::cluster::{Clusters, renumber_occupied};
use super::points::Points;
use crate::context::{Context, Stream, random};
use crate::error::{Error, Result};
use crate::options::Architecture;
use crate::scan::{Block, Source};
use crate::scope::{Focus, Scope};
use crate::scratch::Column;

/// The drawn rows that the clusters are fitted on.
const CLUSTERING_ROWS: usize = 100_000;

/// A summary, with what joins need to know of the rows behind it.
pub struct ClusteredSummary {
    pub summary: Summary,
    /// Each row's cluster, if the table is joined.
    pub clusters: Column<u16>,
    /// Where each row of the sample was in the scan.
    pub sampled_at: Vec<u32>,
}

pub struct Summariser<'a> {
    source: &'a Source,
    bins: TableBins,
    clusters: Option<Clusters>,
    /// The rows seen of each cluster.
    sizes: Vec<u32>,
    /// For each column, each cluster's bins in turn.
    counts: Vec<Vec<u32>>,
    /// Each row's cluster, kept only if the table is joined.
    labels: Column<u16>,
    is_joined: bool,
}

impl<'a> Summariser<'a> {
    /// Fits the clusters, if they are wanted. Every row must then go through [`Self::add`].
    pub fn new(
        context: Context<'_>,
        scope: &'a Scope,
        table: usize,
        with_clusters: bool,
        seed: u64,
    ) -> Result<Self> {
        let source = &scope.tables[table];
        let mut summariser = Self {
            source,
            bins: TableBins::new(source),
            clusters: None,
            sizes: Vec::new(),
            counts: Vec::new(),
            labels: scope.scratch.column(),
            is_joined: scope.focus() == Focus::Joins,
        };
        if with_clusters {
            let cells = summariser.bins.clustering.iter().map(Bins::count).sum();
            let points = summariser.points(&source.drawn.first(CLUSTERING_ROWS));
            let clusters = Clusters::fit(
                context,
                &points,
                cells,
                budget::most_clusters(source),
                &mut random(seed, Stream::Clusters),
            )?;
            summariser.sizes = vec![0; clusters.count()];
            let no_counts = |bins: &Bins| vec![0; bins.count() * clusters.count()];
            summariser.counts = summariser.bins.histograms.iter().map(no_counts).collect();
            summariser.clusters = Some(clusters);
        }
        Ok(summariser)
    }

    /// Counts some rows into their clusters' histograms.
    pub fn add(&mut self, context: Context<'_>, block: &Block) -> Result<()> {
        let Some(clusters) = &self.clusters else {
            return self.remember(&vec![0; block.len()]);
        };
        let labels = clusters.assign(context, &self.points(block));
        for &label in &labels {
            self.sizes[usize::from(label)] += 1;
        }
        let columns = self.bins.histograms.iter().zip(&mut self.counts);
        for (column, (bins, counts)) in columns.enumerate() {
            for (row, &label) in block.rows().zip(&labels) {
                let bin = bins.of_rank[usize::from(row[column])];
                counts[usize::from(label) * bins.count() + usize::from(bin)] += 1;
            }
        }
        self.remember(&labels)
    }

    fn remember(&mut self, labels: &[u16]) -> Result<()> {
        if self.is_joined {
            self.labels.push(labels)?;
        }
        Ok(())
    }

    /// Leaves out the clusters that got no row, and puts the sample in cluster order.
    pub fn finish(
        self,
        context: Context<'_>,
        architecture: Architecture,
    ) -> Result<ClusteredSummary> {
        let source = self.source;
        let renumbered = renumber_occupied(&self.sizes);
        let renumber = |labels: &[u16]| -> Vec<u16> {
            let number = |&label: &u16| renumbered.get(usize::from(label)).copied().unwrap_or(0);
            labels.iter().map(number).collect()
        };
        let most_rows = match architecture {
            Architecture::Classic => CLASSIC_SAMPLE_ROWS,
            Architecture::Monotone => {
                budget::sample_rows(source, &self.bins.histograms, self.sizes.len())
            }
        };
        let rows = most_rows.min(source.drawn.len());
        let drawn = source.drawn.first(rows);
        let labels = match &self.clusters {
            Some(clusters) => renumber(&clusters.assign(context, &self.points(&drawn))),
            None => vec![0; rows],
        };
        let mut order: Vec<usize> = (0..rows).collect();
        order.sort_by_key(|&row| labels[row]);
        let column = |column: usize| -> Vec<Rank> {
            order.iter().map(|&row| drawn.row(row)[column]).collect()
        };
        let in_order: Vec<u16> = order.iter().map(|&row| labels[row]).collect();
        let sample = Sample::new((0..drawn.width).map(column).collect(), &in_order);

        let mixture = self.clusters.is_some().then(|| self.mixture());
        let summary = Summary::new(
            source.marginals.clone(),
            sample,
            mixture,
            budget::enough_hits(source),
        );
        Ok(ClusteredSummary {
            summary: summary.map_err(Error::internal)?,
            clusters: self.labels.narrow(|labels| Ok(renumber(labels)))?,
            sampled_at: order.iter().map(|&row| source.drawn_at[row]).collect(),
        })
    }

    fn mixture(&self) -> Mixture {
        let histograms = |(bins, counts): (&Bins, &Vec<u32>)| {
            let occupied = counts
                .chunks_exact(bins.count())
                .zip(&self.sizes)
                .filter(|(_, size)| **size > 0);
            let counts: Vec<_> = occupied.flat_map(|(counts, _)| counts).copied().collect();
            Histograms::from_counts(bins.edges.clone(), &counts)
        };
        let occupied = self.sizes.iter().filter(|&&size| size > 0);
        let sizes = occupied.map(|&size| size as f32);
        let columns = self.bins.histograms.iter().zip(&self.counts);
        Mixture::new(sizes.collect(), columns.map(histograms).collect())
    }

    /// The rows with each rank turned into its cell.
    fn points(&self, block: &Block) -> Points {
        let mut cells = block.ranks.clone();
        let mut first_cell = 0;
        for (column, bins) in self.bins.clustering.iter().enumerate() {
            for cell in cells.iter_mut().skip(column).step_by(block.width) {
                *cell = first_cell + bins.of_rank[usize::from(*cell)];
            }
            first_cell += bins.count() as u16;
        }
        Points {
            width: block.width,
            cells,
        }
    }
}
