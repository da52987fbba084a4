//! Counting rows into the histograms of their clusters.

use monom_models::query::Rank;
use monom_models::summary::{Histograms, Mixture};

use super::bins::Bins;
use super::budget::TableBins;
use super::cluster::{Clusters, renumber_occupied};
use super::points::Points;
use crate::context::{Context, Stream, random};
use crate::error::Result;
use crate::scan::Block;

/// How many of the drawn rows the clusters are fitted on.
const CLUSTERING_ROWS: usize = 100_000;

/// One cluster's row counts.
#[derive(Clone)]
pub struct ClusterCounts {
    pub rows: u32,
    /// For each column, the rows in each bin.
    pub columns: Vec<Vec<u32>>,
}

/// Some rows, sorted by their clusters.
pub struct SortedRows {
    /// Each row's index before sorting.
    pub rows: Vec<usize>,
    pub clusters: Vec<u16>,
    pub columns: Vec<Vec<Rank>>,
}

/// Assigns rows to clusters, and accumulates each cluster's histograms.
pub struct ClusterCounter {
    pub bins: TableBins,
    clusters: Option<Clusters>,
    /// The rows seen of each cluster.
    sizes: Vec<u32>,
    /// For each column, each cluster's bins in turn.
    counts: Vec<Vec<u32>>,
}

impl ClusterCounter {
    /// Returns a counter with no clusters. Until some are fitted it counts nothing, and assigns every row to cluster 0.
    pub fn new(bins: TableBins) -> Self {
        Self {
            bins,
            clusters: None,
            sizes: Vec::new(),
            counts: Vec::new(),
        }
    }

    pub fn fit_clusters(
        &mut self,
        context: Context<'_>,
        drawn: &Block,
        max_clusters: usize,
        seed: u64,
    ) -> Result<()> {
        let cells = self.bins.clustering.iter().map(Bins::count).sum();
        let points = self.points(&drawn.first(CLUSTERING_ROWS));
        let random = &mut random(seed, Stream::Clusters);
        let clusters = Clusters::fit(context, &points, cells, max_clusters, random)?;
        self.sizes = vec![0; clusters.count()];
        let no_counts = |bins: &Bins| vec![0; bins.count() * clusters.count()];
        self.counts = self.bins.histograms.iter().map(no_counts).collect();
        self.clusters = Some(clusters);
        Ok(())
    }

    /// Counts some rows, and returns each one's cluster.
    pub fn add(&mut self, context: Context<'_>, block: &Block) -> Vec<u16> {
        let assignments = self.assign(context, block);
        if self.clusters.is_some() {
            for &assigned in &assignments {
                self.sizes[usize::from(assigned)] += 1;
            }
        }
        let columns = self.bins.histograms.iter().zip(&mut self.counts);
        for (column, (bins, counts)) in columns.enumerate() {
            for (row, &assigned) in block.rows().zip(&assignments) {
                let bin = bins.of_rank[usize::from(row[column])];
                counts[usize::from(assigned) * bins.count() + usize::from(bin)] += 1;
            }
        }
        assignments
    }

    /// Returns the number of clusters that were fitted, whether or not they got a row.
    pub fn cluster_count(&self) -> usize {
        self.sizes.len()
    }

    /// Returns the counts of the clusters that got a row.
    pub fn occupied(&self) -> Vec<ClusterCounts> {
        let sizes = self.sizes.iter().copied();
        let clusters = by_cluster(sizes, &self.counts, &self.bins.histograms);
        clusters.filter(|cluster| cluster.rows > 0).collect()
    }

    /// Converts cluster numbers to indexes in [`Self::occupied`].
    pub fn renumbered(&self, assignments: &[u16]) -> Vec<u16> {
        let numbers = renumber_occupied(&self.sizes);
        let number = |&assigned: &u16| numbers.get(usize::from(assigned)).copied().unwrap_or(0);
        assignments.iter().map(number).collect()
    }

    pub fn in_cluster_order(&self, context: Context<'_>, block: &Block) -> SortedRows {
        let assignments = self.renumbered(&self.assign(context, block));
        let mut rows: Vec<usize> = (0..block.len()).collect();
        rows.sort_by_key(|&row| assignments[row]);
        let column = |column: usize| rows.iter().map(|&row| block.row(row)[column]).collect();
        SortedRows {
            clusters: rows.iter().map(|&row| assignments[row]).collect(),
            columns: (0..block.width).map(column).collect(),
            rows,
        }
    }

    /// Converts the clusters' counts to the model's mixture of histograms.
    pub fn mixture(&self, clusters: &[ClusterCounts]) -> Mixture {
        let histograms = |(column, bins): (usize, &Bins)| {
            let counts = clusters.iter().flat_map(|cluster| &cluster.columns[column]);
            Histograms::from_counts(bins.edges.clone(), &counts.copied().collect::<Vec<_>>())
        };
        let sizes = clusters.iter().map(|cluster| cluster.rows as f32);
        let columns = self.bins.histograms.iter().enumerate().map(histograms);
        Mixture::new(sizes.collect(), columns.collect())
    }

    fn assign(&self, context: Context<'_>, block: &Block) -> Vec<u16> {
        match &self.clusters {
            Some(clusters) => clusters.assign(context, &self.points(block)),
            None => vec![0; block.len()],
        }
    }

    /// Returns the rows with each rank replaced by its cell.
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

/// Regroups counts by cluster. `counts` has, for each column, each cluster's bins in turn.
pub fn by_cluster(
    sizes: impl Iterator<Item = u32>,
    counts: &[Vec<u32>],
    bins: &[Bins],
) -> impl Iterator<Item = ClusterCounts> {
    sizes.enumerate().map(move |(cluster, rows)| {
        let own = |(counts, bins): (&Vec<u32>, &Bins)| {
            counts[cluster * bins.count()..][..bins.count()].to_vec()
        };
        ClusterCounts {
            rows,
            columns: counts.iter().zip(bins).map(own).collect(),
        }
    })
}
