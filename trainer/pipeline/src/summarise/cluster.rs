//! Finding clusters within which the features are nearly independent: hard expectation-maximisation (EM) on a mixture
//! of products of histograms, grown from one cluster by splitting.

use multiversion::multiversion;
use rand::Rng;

use super::points::{Points, SMOOTHING};
use super::split::{self, Split};
use crate::context::{Context, Random};
use crate::error::Result;

/// The fraction of the clusters that each round of growth splits.
const GROWTH: f64 = 0.6;
const EM_ROUNDS: usize = 3;
/// A round stalls if it adds less than one cluster for every this many.
const STALL_RATIO: usize = 50;
const MAX_STALLS: usize = 3;
/// The pseudo-count that every cell gets in the whole table's histogram, so that none is impossible.
const PSEUDO_ROWS: f32 = 0.5;
/// Cost units per nat. Costs are negative log likelihoods, capped so that a row's sum of them fits in 16 bits.
const COST_UNITS: f32 = 48.0;
/// The number of clusters whose costs are summed at once, which fill eight AVX2 registers.
const LANES: usize = 128;
/// The rows that a worker assigns at a time.
const CHUNK_ROWS: usize = 4096;
/// The clusters that a worker tries to split between reports.
const SPLITS_PER_REPORT: usize = 16;
const PHASE: &str = "clustering";

/// Fitted clusters, as the cost of each cell in each of them.
pub struct Clusters {
    count: usize,
    /// `count`, padded to whole vectors.
    stride: usize,
    /// A row of `stride` costs for each cell, then one for the clusters' own sizes.
    costs: Vec<u16>,
    max_cost: u16,
}

impl Clusters {
    /// Fits at most `max_clusters` clusters to the points, whose cells are all below `cells`. Each round splits the
    /// clusters that gain the most, and then refines all of them by EM.
    pub fn fit(
        context: Context<'_>,
        points: &Points,
        cells: usize,
        max_clusters: usize,
        random: &mut Random,
    ) -> Result<Self> {
        let rows = points.rows().len();
        let mut prior = vec![PSEUDO_ROWS / rows as f32; cells];
        for &cell in &points.cells {
            prior[usize::from(cell)] += 1.0 / rows as f32;
        }
        let mut assignments = vec![0; rows];
        let mut clusters = Self::from_assignments(points, &mut assignments, &prior);
        // Splits can be undone by EM, so growth also stops once it stalls.
        let mut stalls = 0;
        while clusters.count < max_clusters && stalls < MAX_STALLS {
            let before = clusters.count;
            let mut splits = clusters.splits(context, points, &assignments, &prior, random)?;
            splits.truncate(((before as f64 * GROWTH).ceil() as usize).min(max_clusters - before));
            // Each new cluster is numbered right after its parent, so that similar rows lie together in the sample.
            assignments.iter_mut().for_each(|assigned| *assigned *= 2);
            for &row in splits.iter().flat_map(|split| &split.leaving) {
                assignments[row as usize] += 1;
            }
            clusters = Self::from_assignments(points, &mut assignments, &prior);
            for _ in 0..EM_ROUNDS {
                context.progress(PHASE, clusters.count, max_clusters)?;
                assignments = clusters.assign(context, points);
                clusters = Self::from_assignments(points, &mut assignments, &prior);
            }
            stalls += usize::from(clusters.count < before + before.div_ceil(STALL_RATIO));
        }
        Ok(clusters)
    }

    /// Returns the best split of each cluster that has one, the highest priority first.
    fn splits(
        &self,
        context: Context<'_>,
        points: &Points,
        assignments: &[u16],
        prior: &[f32],
        random: &mut Random,
    ) -> Result<Vec<Split>> {
        /// A cluster to split. Its seed is drawn beforehand, so that the order in which workers run changes nothing.
        struct Candidate {
            rows: Vec<u32>,
            seed: u64,
        }

        let candidate = |_| Candidate {
            rows: Vec::new(),
            seed: random.random(),
        };
        let mut candidates: Vec<_> = (0..self.count).map(candidate).collect();
        for (row, &assigned) in (0..).zip(assignments) {
            candidates[usize::from(assigned)].rows.push(row);
        }
        let splits = context.map(PHASE, &candidates, SPLITS_PER_REPORT, |candidate| {
            split::best(points, &candidate.rows, prior, candidate.seed)
        })?;
        let mut splits: Vec<_> = splits.into_iter().flatten().collect();
        splits.sort_by(|a, b| b.priority.total_cmp(&a.priority));
        Ok(splits)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Returns each row's likeliest cluster: the E step.
    pub fn assign(&self, context: Context<'_>, points: &Points) -> Vec<u16> {
        let chunks: Vec<_> = points.cells.chunks(CHUNK_ROWS * points.width).collect();
        let assign_chunk =
            |cells: &&[u16]| cheapest_clusters(cells, points.width, &self.costs, self.stride);
        context.workers.map(&chunks, assign_chunk).concat()
    }

    /// Builds clusters from each row's assignment: the M step. Empty clusters are dropped, and the assignments
    /// renumbered.
    fn from_assignments(points: &Points, assignments: &mut [u16], prior: &[f32]) -> Self {
        let sizes = drop_empty_clusters(assignments);

        let mut counts: Vec<u32> = vec![0; prior.len() * sizes.len()];
        for (row, &assigned) in points.rows().zip(assignments.iter()) {
            let cluster_counts = &mut counts[usize::from(assigned) * prior.len()..][..prior.len()];
            for &cell in row {
                cluster_counts[usize::from(cell)] += 1;
            }
        }
        Self::from_counts(&counts, &sizes, points.width, prior)
    }

    /// Builds clusters of these `sizes` from `counts`, a matrix of clusters by cells. A row has `width` cells.
    pub fn from_histograms(counts: &[u32], sizes: &[u32], width: usize) -> Self {
        let (cells, rows) = (
            counts.len() / sizes.len(),
            sizes.iter().map(|&size| size as f32).sum::<f32>(),
        );
        let mut prior = vec![PSEUDO_ROWS / rows; cells];
        for (cell, &count) in (0..cells).cycle().zip(counts) {
            prior[cell] += count as f32 / rows;
        }
        Self::from_counts(counts, sizes, width, &prior)
    }

    /// Lowers the cost of each cluster that got fewer of the `assignments` than its size calls for, and raises the others'.
    pub fn balance(&mut self, assignments: &[u16], sizes: &[u32]) {
        let mut assigned = vec![1.0_f32; self.count];
        for &cluster in assignments {
            assigned[usize::from(cluster)] += 1.0;
        }
        let rate = assignments.len() as f32 / sizes.iter().map(|&size| size as f32).sum::<f32>();
        let first = self.costs.len() - self.stride;
        for ((cost, assigned), &size) in self.costs[first..].iter_mut().zip(assigned).zip(sizes) {
            let excess = (assigned / (1.0 + rate * size as f32)).ln();
            *cost = ((f32::from(*cost) + excess * COST_UNITS + 0.5) as u16).min(self.max_cost);
        }
    }

    /// A cell costs -ln((its rows + SMOOTHING × prior) / (the cluster's rows + SMOOTHING)).
    fn from_counts(counts: &[u32], sizes: &[u32], width: usize, prior: &[f32]) -> Self {
        let (count, stride) = (sizes.len(), sizes.len().next_multiple_of(LANES));
        let rows: u64 = sizes.iter().copied().map(u64::from).sum();
        let max_cost = (usize::from(u16::MAX - 1) / (width + 1)) as u16;
        let cost =
            |log_probability: f32| ((-log_probability * COST_UNITS + 0.5) as u16).min(max_cost);
        let unseen: Vec<_> = prior.iter().map(|prior| (SMOOTHING * prior).ln()).collect();
        let mut costs = vec![max_cost; (prior.len() + 1) * stride];
        for (cluster, (counts, &size)) in counts.chunks_exact(prior.len()).zip(sizes).enumerate() {
            let log_size = (size as f32 + SMOOTHING).ln();
            for (cell, &count) in counts.iter().enumerate() {
                let log_count = if count == 0 {
                    unseen[cell]
                } else {
                    (count as f32 + SMOOTHING * prior[cell]).ln()
                };
                costs[cell * stride + cluster] = cost(log_count - log_size);
            }
            costs[prior.len() * stride + cluster] = cost((size as f32 / rows as f32).ln());
        }
        Self {
            max_cost,
            count,
            stride,
            costs,
        }
    }
}

/// Returns each row's cluster of the lowest total cost, for its size and the row's cells.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn cheapest_clusters(cells: &[u16], width: usize, costs: &[u16], stride: usize) -> Vec<u16> {
    let (blocks, _) = costs.as_chunks::<LANES>();
    let blocks_per_cell = stride / LANES;
    let sizes = &blocks[blocks.len() - blocks_per_cell..];
    let mut assignments = Vec::with_capacity(cells.len() / width);
    let mut sums = sizes.to_vec();
    for row in cells.chunks_exact(width) {
        let (mut lowest, mut best_block) = (u16::MAX, 0);
        for (block, (sums, sizes)) in sums.iter_mut().zip(sizes).enumerate() {
            let mut sum = *sizes;
            for &cell in row {
                let costs = &blocks[usize::from(cell) * blocks_per_cell + block];
                for lane in 0..LANES {
                    sum[lane] = sum[lane].wrapping_add(costs[lane]);
                }
            }
            let min = sum.iter().fold(u16::MAX, |min, &cost| min.min(cost));
            if min < lowest {
                (lowest, best_block, *sums) = (min, block, sum);
            }
        }
        // A tie goes to the first cluster. A minimum over all lanes is vectorised, and a search would not be.
        let mut best_lane = u16::MAX;
        for (lane, &sum) in sums[best_block].iter().enumerate() {
            best_lane = best_lane.min(if sum == lowest { lane as u16 } else { u16::MAX });
        }
        assignments.push((best_block * LANES) as u16 + best_lane);
    }
    assignments
}

/// Renumbers each row's cluster so that none is empty, and returns the clusters' sizes.
pub fn drop_empty_clusters(assignments: &mut [u16]) -> Vec<u32> {
    let last = assignments.iter().copied().max().unwrap_or(0);
    let mut sizes = vec![0; usize::from(last) + 1];
    for &assigned in assignments.iter() {
        sizes[usize::from(assigned)] += 1;
    }
    let renumbered = renumber_occupied(&sizes);
    for assigned in assignments {
        *assigned = renumbered[usize::from(*assigned)];
    }
    sizes.retain(|&size| size > 0);
    sizes
}

/// Returns each cluster's number once the empty ones are dropped. An empty one gets a neighbour's number.
pub fn renumber_occupied(sizes: &[u32]) -> Vec<u16> {
    let mut occupied: u16 = 0;
    let number = |&size: &u32| {
        occupied += u16::from(size > 0);
        occupied.saturating_sub(1)
    };
    sizes.iter().map(number).collect()
}
