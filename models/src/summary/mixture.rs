//! The soft bitmap. The table is cut into clusters within which columns are nearly independent; a
//! cluster's entry is the product of its columns' passing shares.

use std::ops::{Deref, DerefMut};

use super::marginal::Marginal;
use crate::kernels::{self, Between};
use crate::query::{Filter, Query, Rank, Span, WHOLE};
use crate::shared::Shared;
use crate::{Invalid, limits, require};

/// A whole cluster in a cumulative histogram, and a whole bin in a place along one.
const FULL: u64 = 1 << kernels::FULL_BITS;

/// For each cluster, the share of its rows that pass a query.
#[derive(Clone)]
pub struct SoftBitmap {
    shares: [f32; limits::CLUSTERS],
    clusters: usize,
}

impl Deref for SoftBitmap {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        &self.shares[..self.clusters]
    }
}

impl DerefMut for SoftBitmap {
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.shares[..self.clusters]
    }
}

/// One column's cumulative histogram in every cluster.
#[derive(Clone, Debug, PartialEq)]
pub struct Histograms {
    /// Each bin's first rank, then the end of the ranks.
    pub(crate) edges: Shared<Rank>,
    /// A row for each edge and an entry for each cluster: its share below the edge, out of `FULL`.
    pub(crate) cumulative: Shared<u16>,
}

impl Histograms {
    /// `counts` holds each cluster's bins in turn.
    pub fn from_counts(edges: Vec<Rank>, counts: &[u32]) -> Self {
        let bins = edges.len() - 1;
        let clusters = counts.len() / bins;
        let mut cumulative = vec![0; edges.len() * clusters];
        for (cluster, counts) in counts.chunks_exact(bins).enumerate() {
            // A unit is set aside for each occupied bin, so that rounding never empties one.
            let rows: u64 = counts.iter().map(|&count| u64::from(count)).sum();
            let reserved = |count: u32| u64::from(count > 0 && rows > FULL);
            let spread = FULL - counts.iter().map(|&count| reserved(count)).sum::<u64>();
            let (mut below, mut units) = (0, 0);
            for (bin, &count) in counts.iter().enumerate() {
                below += u64::from(count);
                units += reserved(count);
                cumulative[(bin + 1) * clusters + cluster] =
                    (units + (below * spread + rows / 2) / rows.max(1)) as u16;
            }
        }
        Self {
            edges: edges.into(),
            cumulative: cumulative.into(),
        }
    }

    /// Each bin's first rank, then the end of the ranks.
    pub fn edges(&self) -> &[Rank] {
        &self.edges
    }

    /// Each cluster's share of the rows that come before `position` in the column's order.
    pub(crate) fn shares_below(&self, marginal: &Marginal, position: u64) -> Vec<f64> {
        let clusters = self.cumulative.len() / self.edges.len();
        let bins = &self.edges[..self.edges.len() - 1];
        let bin = bins.partition_point(|&edge| marginal.below(edge) <= position) - 1;
        let rows = marginal.within(self.edges[bin]..self.edges[bin + 1]);
        let along = match position - marginal.below(self.edges[bin]) {
            before if before < rows => before as f64 / rows as f64,
            _ => 1.0,
        };
        let row = |edge: usize| &self.cumulative[edge * clusters..][..clusters];
        let share = |(&below, &above): (&u16, &u16)| {
            (f64::from(below) + along * (f64::from(above) - f64::from(below))) / FULL as f64
        };
        row(bin).iter().zip(row(bin + 1)).map(share).collect()
    }

    /// A rank's start in bins times `FULL`. Inside a bin it follows the column's own counts.
    fn place(&self, marginal: &Marginal, rank: Rank) -> u64 {
        let bin = self.edges.partition_point(|&edge| edge <= rank) - 1;
        let before = marginal.within(self.edges[bin]..rank);
        let along = if before == 0 {
            0
        } else {
            before * FULL / marginal.within(self.edges[bin]..self.edges[bin + 1])
        };
        bin as u64 * FULL + along
    }

    /// The histogram's rows on either side of a [`Self::place`].
    fn between(&self, place: u64, clusters: usize) -> Between<'_> {
        let row = |edge: u64| &self.cumulative[edge as usize * clusters..][..clusters];
        Between {
            below: row(place / FULL),
            above: row(place.div_ceil(FULL)),
            along: (place % FULL) as i32,
        }
    }

    /// Multiplies each cluster's entry by its share of the spans.
    fn narrow(&self, marginal: &Marginal, spans: &[Span], bitmap: &mut [f32]) {
        let clusters = bitmap.len();
        // Spans that touch are read as one run of places, `from..to`; `earlier` sums the runs before it.
        let mut earlier = Vec::new();
        let (mut from, mut to) = (0, 0);
        for (at, span) in spans.iter().enumerate() {
            let start = self.place(marginal, span.start);
            let end = self.place(marginal, span.end);
            let length = ((end - start) * u64::from(span.share)).div_ceil(u64::from(WHOLE));
            // A gap lies in one bin, so its part may sit at either end: next to a neighbour saves a pass.
            let joins_next = spans.get(at + 1).is_some_and(|next| next.start == span.end);
            let start = if joins_next && start != to {
                end - length
            } else {
                start
            };
            if start != to {
                if from < to {
                    earlier.resize(clusters, 0);
                    kernels::add_shares(
                        &mut earlier,
                        self.between(from, clusters),
                        self.between(to, clusters),
                    );
                }
                from = start;
            }
            to = start + length;
        }
        kernels::multiply_by_shares(
            bitmap,
            self.between(from, clusters),
            self.between(to, clusters),
            &earlier,
        );
    }
}

/// A table's clusters: their sizes, and each column's histograms.
#[derive(Clone, Debug, PartialEq)]
pub struct Mixture {
    pub(crate) sizes: Vec<f32>,
    pub(crate) columns: Vec<Histograms>,
}

impl Mixture {
    pub fn new(sizes: Vec<f32>, columns: Vec<Histograms>) -> Self {
        Self { sizes, columns }
    }

    /// Passes only a mixture that any query of these columns can read within its arrays.
    pub(crate) fn check(&self, marginals: &[Marginal]) -> Result<(), Invalid> {
        let clusters = self.sizes.len();
        require(
            (1..=limits::CLUSTERS).contains(&clusters),
            "the number of clusters is out of range",
        )?;
        let possible = |size: &f32| (1.0..limits::ROWS as f32).contains(size);
        require(
            self.sizes.iter().all(possible),
            "a cluster has an impossible size",
        )?;
        require(
            self.columns.len() == marginals.len(),
            "the histograms do not match the columns",
        )?;
        for (Histograms { edges, cumulative }, marginal) in self.columns.iter().zip(marginals) {
            let covers = edges.first() == Some(&0) && edges.last() == Some(&marginal.ranks());
            require(
                covers && edges.is_sorted_by(|a, b| a < b),
                "a histogram's bins are out of order",
            )?;
            require(
                cumulative.len() == edges.len() * clusters,
                "a histogram has a wrong size",
            )?;
        }
        Ok(())
    }

    /// The rows in each cluster.
    pub fn sizes(&self) -> &[f32] {
        &self.sizes
    }

    pub fn histograms(&self, column: usize) -> &Histograms {
        &self.columns[column]
    }

    /// Alternatives combine as 1 - product(1 - p), which rises with each; inclusion-exclusion would not.
    pub fn soft_bitmap(&self, marginals: &[Marginal], query: &Query) -> SoftBitmap {
        let mut bitmap = self.conjunction(marginals, &query.filters);
        for terms in query.unions() {
            let mut failing = vec![1.0; bitmap.len()];
            // Rounding must not put a union below its largest alternative.
            let mut best = vec![0f32; bitmap.len()];
            for term in terms {
                for (cluster, &share) in self.conjunction(marginals, term).iter().enumerate() {
                    failing[cluster] *= 1.0 - f64::from(share);
                    best[cluster] = best[cluster].max(share);
                }
            }
            for (cluster, share) in bitmap.iter_mut().enumerate() {
                *share = share.min(best[cluster].max((1.0 - failing[cluster]) as f32));
            }
        }
        bitmap
    }

    /// Each cluster's product of its columns' passing shares.
    #[inline(always)]
    fn conjunction(&self, marginals: &[Marginal], filters: &[Filter]) -> SoftBitmap {
        let mut bitmap = SoftBitmap {
            shares: [1.0; limits::CLUSTERS],
            clusters: self.sizes.len(),
        };
        for Filter { column, selection } in filters {
            self.columns[*column].narrow(&marginals[*column], selection.spans(), &mut bitmap);
        }
        bitmap
    }
}
