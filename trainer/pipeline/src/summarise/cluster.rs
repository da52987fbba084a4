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
/// The number of costs that fill the widest vector register.
const LANES: usize = 32;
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
    /// renumbered. A cell costs -ln((its rows + SMOOTHING × prior) / (the cluster's rows + SMOOTHING)).
    fn from_assignments(points: &Points, assignments: &mut [u16], prior: &[f32]) -> Self {
        let sizes = drop_empty_clusters(assignments);

        let (count, stride) = (sizes.len(), sizes.len().next_multiple_of(LANES));
        let mut counts: Vec<u32> = vec![0; prior.len() * count];
        for (row, &assigned) in points.rows().zip(assignments.iter()) {
            let cluster_counts = &mut counts[usize::from(assigned) * prior.len()..][..prior.len()];
            for &cell in row {
                cluster_counts[usize::from(cell)] += 1;
            }
        }
        let max_cost = (usize::from(u16::MAX - 1) / (points.width + 1)) as u16;
        let cost =
            |log_probability: f32| ((-log_probability * COST_UNITS + 0.5) as u16).min(max_cost);
        let unseen: Vec<_> = prior.iter().map(|prior| (SMOOTHING * prior).ln()).collect();
        let mut costs = vec![max_cost; (prior.len() + 1) * stride];
        for (cluster, (counts, &size)) in counts.chunks_exact(prior.len()).zip(&sizes).enumerate() {
            let log_size = (size as f32 + SMOOTHING).ln();
            for (cell, &count) in counts.iter().enumerate() {
                let log_count = if count == 0 {
                    unseen[cell]
                } else {
                    (count as f32 + SMOOTHING * prior[cell]).ln()
                };
                costs[cell * stride + cluster] = cost(log_count - log_size);
            }
            costs[prior.len() * stride + cluster] =
                cost((size as f32 / assignments.len() as f32).ln());
        }
        Self {
            count,
            stride,
            costs,
        }
    }
}

/// Returns each row's cluster of the lowest total cost, for its size and the row's cells.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn cheapest_clusters(cells: &[u16], width: usize, costs: &[u16], stride: usize) -> Vec<u16> {
    let sizes = &costs[costs.len() - stride..];
    let mut sums: Vec<u16> = vec![0; stride];
    let mut assignments = Vec::with_capacity(cells.len() / width);
    for row in cells.chunks_exact(width) {
        sums.copy_from_slice(sizes);
        for &cell in row {
            let (cell_costs, _) =
                costs[usize::from(cell) * stride..][..stride].as_chunks::<LANES>();
            let (sum_vectors, _) = sums.as_chunks_mut::<LANES>();
            for (sums, costs) in sum_vectors.iter_mut().zip(cell_costs) {
                *sums = std::array::from_fn(|lane| sums[lane].wrapping_add(costs[lane]));
            }
        }
        // The cluster's number is in the low bits, so one minimum finds it, and a tie goes to the first.
        let mut best = u32::MAX;
        for (cluster, &sum) in sums.iter().enumerate() {
            best = best.min(u32::from(sum) << 16 | cluster as u32);
        }
        assignments.push(best as u16);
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
