//! Clusters within which features are nearly independent: hard EM on a mixture of products of
//! histograms, grown from one cluster by splitting.

use multiversion::multiversion;
use rand::Rng;

use super::points::{Points, SMOOTHING};
use super::split::{self, Split};
use crate::context::{Context, Random};
use crate::error::Result;

/// The share of clusters that each round of growth splits.
const GROWTH: f64 = 0.6;
const EM_ROUNDS: usize = 3;
/// A round stalls if it adds less than one cluster for every this many.
const STALL_RATIO: usize = 50;
const MOST_STALLS: usize = 3;
/// The rows that every cell is given in the whole table's histogram, so that none is impossible.
const PSEUDO_ROWS: f32 = 0.5;
/// Costs are negative log likelihoods in these units, capped so that 16 bits hold any sum of them.
const COST_UNITS: f32 = 48.0;
/// The costs that fill the widest vector register.
const LANES: usize = 32;
/// The rows that a worker assigns at a time.
const CHUNK_ROWS: usize = 4096;
/// The clusters that a worker tries to split between reports.
const SPLITS_PER_REPORT: usize = 16;
const PHASE: &str = "clustering";

pub struct Clusters {
    count: usize,
    /// `count`, padded to whole vectors.
    stride: usize,
    /// A row for each cell, then one for the clusters' own sizes.
    costs: Vec<u16>,
}

impl Clusters {
    /// At most `most` clusters of the points, whose cells are all below `cells`.
    pub fn fit(
        context: Context<'_>,
        points: &Points,
        cells: usize,
        most: usize,
        random: &mut Random,
    ) -> Result<Self> {
        let rows = points.rows().len();
        let mut prior = vec![PSEUDO_ROWS / rows as f32; cells];
        for &cell in &points.cells {
            prior[usize::from(cell)] += 1.0 / rows as f32;
        }
        let mut labels = vec![0; rows];
        let mut clusters = Self::of(points, &mut labels, &prior);
        // Splits can be undone by EM, so growth also stops once it stalls.
        let mut stalls = 0;
        while clusters.count < most && stalls < MOST_STALLS {
            let before = clusters.count;
            let mut splits = clusters.splits(context, points, &labels, &prior, random)?;
            splits.truncate(((before as f64 * GROWTH).ceil() as usize).min(most - before));
            // Each new cluster follows its parent, so that like rows lie together in the sample.
            labels.iter_mut().for_each(|label| *label *= 2);
            for &row in splits.iter().flat_map(|split| &split.leaving) {
                labels[row as usize] += 1;
            }
            clusters = Self::of(points, &mut labels, &prior);
            for _ in 0..EM_ROUNDS {
                context
                    .monitor
                    .progress(PHASE, clusters.count as u64, most as u64)?;
                labels = clusters.assign(context, points);
                clusters = Self::of(points, &mut labels, &prior);
            }
            stalls += usize::from(clusters.count < before + before.div_ceil(STALL_RATIO));
        }
        Ok(clusters)
    }

    /// The best split of each cluster that has one, the most worthwhile first.
    fn splits(
        &self,
        context: Context<'_>,
        points: &Points,
        labels: &[u16],
        prior: &[f32],
        random: &mut Random,
    ) -> Result<Vec<Split>> {
        /// Seeds are drawn beforehand, so that the order in which workers run changes nothing.
        struct Candidate {
            rows: Vec<u32>,
            seed: u64,
        }

        let candidate = |_| Candidate {
            rows: Vec::new(),
            seed: random.random(),
        };
        let mut candidates: Vec<_> = (0..self.count).map(candidate).collect();
        for (row, &label) in (0..).zip(labels) {
            candidates[usize::from(label)].rows.push(row);
        }
        let splits = context.map(PHASE, &candidates, SPLITS_PER_REPORT, |candidate| {
            split::best(points, &candidate.rows, prior, candidate.seed)
        })?;
        let mut splits: Vec<_> = splits.into_iter().flatten().collect();
        splits.sort_by(|a, b| b.worth.total_cmp(&a.worth));
        Ok(splits)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Each row's likeliest cluster.
    pub fn assign(&self, context: Context<'_>, points: &Points) -> Vec<u16> {
        let chunks: Vec<_> = points.cells.chunks(CHUNK_ROWS * points.width).collect();
        let labels_of = |cells: &&[u16]| cheapest(cells, points.width, &self.costs, self.stride);
        context.workers.map(&chunks, labels_of).concat()
    }

    /// The clusters that the labels describe. Empty ones are dropped and the labels renumbered. A
    /// cell costs -ln((its rows + SMOOTHING * prior) / (the cluster's rows + SMOOTHING)).
    fn of(points: &Points, labels: &mut [u16], prior: &[f32]) -> Self {
        let mut sizes = vec![0; labels.iter().max().map_or(0, |&last| usize::from(last) + 1)];
        for &label in labels.iter() {
            sizes[usize::from(label)] += 1;
        }
        let renumbered = renumber_occupied(&sizes);
        for label in labels.iter_mut() {
            *label = renumbered[usize::from(*label)];
        }
        sizes.retain(|&size| size > 0);

        let (count, stride) = (sizes.len(), sizes.len().next_multiple_of(LANES));
        let mut counts: Vec<u32> = vec![0; prior.len() * count];
        for (row, &label) in points.rows().zip(labels.iter()) {
            let cluster_counts = &mut counts[usize::from(label) * prior.len()..][..prior.len()];
            for &cell in row {
                cluster_counts[usize::from(cell)] += 1;
            }
        }
        let dearest = (usize::from(u16::MAX - 1) / (points.width + 1)) as u16;
        let cost = |log_share: f32| ((-log_share * COST_UNITS + 0.5) as u16).min(dearest);
        let unseen: Vec<f32> = prior.iter().map(|share| (SMOOTHING * share).ln()).collect();
        let mut costs = vec![dearest; (prior.len() + 1) * stride];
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
            costs[prior.len() * stride + cluster] = cost((size as f32 / labels.len() as f32).ln());
        }
        Self {
            count,
            stride,
            costs,
        }
    }
}

/// For each row, the cluster whose size and cells cost the least in all.
#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn cheapest(cells: &[u16], width: usize, costs: &[u16], stride: usize) -> Vec<u16> {
    let sizes = &costs[costs.len() - stride..];
    let mut sums: Vec<u16> = vec![0; stride];
    let mut labels = Vec::with_capacity(cells.len() / width);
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
        // The cluster rides in the low bits, so one minimum finds it and ties go to the first.
        let mut best = u32::MAX;
        for (cluster, &sum) in sums.iter().enumerate() {
            best = best.min(u32::from(sum) << 16 | cluster as u32);
        }
        labels.push(best as u16);
    }
    labels
}

/// Each cluster's number once the empty ones are left out. An empty one gets a neighbour's.
pub fn renumber_occupied(sizes: &[u32]) -> Vec<u16> {
    let mut occupied: u16 = 0;
    let number = |&size: &u32| {
        occupied += u16::from(size > 0);
        occupied.saturating_sub(1)
    };
    sizes.iter().map(number).collect()
}
