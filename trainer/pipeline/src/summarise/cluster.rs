//! Clusters within which features are nearly independent: hard EM on a mixture of products of
//! histograms, grown from one cluster by splitting.

use multiversion::multiversion;
use rand::Rng;

use super::split::{self, Split};
use crate::context::{Context, Random};
use crate::error::Result;

/// The share of clusters that each round of growth splits.
const GROWTH: f64 = 0.6;
const EM_ROUNDS: usize = 3;
/// The weight, in rows, of the whole table's histogram in each cluster's.
pub(super) const SMOOTHING: f32 = 0.5;
/// Costs are negative log likelihoods in these units, capped so that 16 bits hold any sum of them.
const COST_UNITS: f32 = 48.0;
const LANES: usize = 32;
const CHUNK_ROWS: usize = 4096;
pub(super) const PHASE: &str = "clustering";

/// Rows of features. A cell numbers one bin of one feature, across all the features.
pub struct Points {
    pub width: usize,
    pub cells: Vec<u16>,
}

impl Points {
    pub fn rows(&self) -> std::slice::ChunksExact<'_, u16> {
        self.cells.chunks_exact(self.width)
    }

    pub(super) fn row(&self, row: u32) -> &[u16] {
        &self.cells[row as usize * self.width..][..self.width]
    }
}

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
        let rows: usize = points.rows().len();
        let mut prior: Vec<f32> = vec![0.5 / rows as f32; cells];
        points
            .cells
            .iter()
            .for_each(|&cell| prior[usize::from(cell)] += 1.0 / rows as f32);
        let mut labels: Vec<u16> = vec![0; rows];
        let mut clusters: Self = Self::of(points, &mut labels, &prior);
        // Splits can be undone by EM, so growth also stops once it stalls.
        let mut stalls: usize = 0;
        while clusters.count < most && stalls < 3 {
            let before: usize = clusters.count;
            let mut members: Vec<(Vec<u32>, u64)> =
                (0..before).map(|_| (Vec::new(), random.random())).collect();
            (0..)
                .zip(&labels)
                .for_each(|(row, &label)| members[usize::from(label)].0.push(row));
            let splits = context.map(PHASE, &members, 16, |(rows, seed)| {
                split::best(points, rows, &prior, *seed)
            })?;
            let mut splits: Vec<Split> = splits.into_iter().flatten().collect();
            splits.sort_by(|a, b| b.worth.total_cmp(&a.worth));
            splits.truncate(((before as f64 * GROWTH).ceil() as usize).min(most - before));
            // Each new cluster follows its parent, so that like rows lie together in the sample.
            labels.iter_mut().for_each(|label| *label *= 2);
            splits
                .iter()
                .flat_map(|split| &split.leaving)
                .for_each(|&row| labels[row as usize] += 1);
            clusters = Self::of(points, &mut labels, &prior);
            for _ in 0..EM_ROUNDS {
                context
                    .monitor
                    .progress(PHASE, clusters.count as u64, most as u64)?;
                labels = clusters.assign(context, points);
                clusters = Self::of(points, &mut labels, &prior);
            }
            stalls += usize::from(clusters.count < before + before.div_ceil(50));
        }
        Ok(clusters)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Each row's likeliest cluster.
    pub fn assign(&self, context: Context<'_>, points: &Points) -> Vec<u16> {
        let chunks: Vec<&[u16]> = points.cells.chunks(CHUNK_ROWS * points.width).collect();
        context
            .workers
            .map(&chunks, |cells| {
                cheapest(cells, points.width, &self.costs, self.stride)
            })
            .concat()
    }

    /// The clusters that the labels describe. Empty ones are dropped and the labels renumbered.
    fn of(points: &Points, labels: &mut [u16], prior: &[f32]) -> Self {
        let mut sizes: Vec<u32> =
            vec![0; labels.iter().max().map_or(0, |&last| usize::from(last) + 1)];
        labels
            .iter()
            .for_each(|&label| sizes[usize::from(label)] += 1);
        let renumbered: Vec<u16> = super::close_up(&sizes);
        labels
            .iter_mut()
            .for_each(|label| *label = renumbered[usize::from(*label)]);
        sizes.retain(|&size| size > 0);

        let (count, stride): (usize, usize) = (sizes.len(), sizes.len().next_multiple_of(LANES));
        let mut counts: Vec<u32> = vec![0; prior.len() * count];
        for (row, &label) in points.rows().zip(labels.iter()) {
            let own: &mut [u32] = &mut counts[usize::from(label) * prior.len()..][..prior.len()];
            row.iter().for_each(|&cell| own[usize::from(cell)] += 1);
        }
        let dearest: u16 = (usize::from(u16::MAX - 1) / (points.width + 1)) as u16;
        let cost = |log_share: f32| ((-log_share * COST_UNITS + 0.5) as u16).min(dearest);
        let unseen: Vec<f32> = prior.iter().map(|share| (SMOOTHING * share).ln()).collect();
        let mut costs: Vec<u16> = vec![dearest; (prior.len() + 1) * stride];
        for (cluster, (counts, &size)) in counts.chunks_exact(prior.len()).zip(&sizes).enumerate() {
            let log_size: f32 = (size as f32 + SMOOTHING).ln();
            for (cell, &count) in counts.iter().enumerate() {
                let log_count: f32 = if count == 0 {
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

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn cheapest(cells: &[u16], width: usize, costs: &[u16], stride: usize) -> Vec<u16> {
    let sizes: &[u16] = &costs[costs.len() - stride..];
    let mut sums: Vec<u16> = vec![0; stride];
    let mut labels: Vec<u16> = Vec::with_capacity(cells.len() / width);
    for row in cells.chunks_exact(width) {
        sums.copy_from_slice(sizes);
        for &cell in row {
            let (own, _) = costs[usize::from(cell) * stride..][..stride].as_chunks::<LANES>();
            for (sums, own) in sums.as_chunks_mut::<LANES>().0.iter_mut().zip(own) {
                *sums = std::array::from_fn(|lane| sums[lane].wrapping_add(own[lane]));
            }
        }
        // The cluster rides in the low bits, so one minimum finds it and ties go to the first.
        let mut best: u32 = u32::MAX;
        for (cluster, &sum) in sums.iter().enumerate() {
            best = best.min(u32::from(sum) << 16 | cluster as u32);
        }
        labels.push(best as u16);
    }
    labels
}
