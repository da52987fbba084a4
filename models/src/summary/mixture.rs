//! The mixture model behind the soft bitmap. The table is divided into clusters within which columns are nearly
//! independent, so a query's selectivity in a cluster is the product of its filters' selectivities there.

use std::ops::{Deref, DerefMut};

use super::marginal::Marginal;
use crate::kernels::{self, Between};
use crate::query::{Filter, Query, Rank, Span, WHOLE};
use crate::shared::Shared;
use crate::{Invalid, limits, require};

/// Fixed-point one, both for a fraction of a cluster and for an offset within a bin.
const FULL: u64 = 1 << kernels::FULL_BITS;

/// A query's selectivity in each cluster.
#[derive(Clone)]
pub struct SoftBitmap {
    selectivities: [f32; limits::CLUSTERS],
    clusters: usize,
}

impl Deref for SoftBitmap {
    type Target = [f32];

    fn deref(&self) -> &[f32] {
        &self.selectivities[..self.clusters]
    }
}

impl DerefMut for SoftBitmap {
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut self.selectivities[..self.clusters]
    }
}

/// One column's cumulative histogram in every cluster.
#[derive(Clone, Debug, PartialEq)]
pub struct Histograms {
    /// Each bin's first rank, then the end of the ranks.
    pub(crate) edges: Shared<Rank>,
    /// A matrix of edges by clusters: the fraction of the cluster that lies below the edge, out of `FULL`.
    pub(crate) cumulative: Shared<u16>,
}

impl Histograms {
    /// Builds the histograms from `counts`, a matrix of clusters by bins.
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

    /// Returns the fraction of each cluster's rows that precede row `position` in the column's sort order.
    pub(crate) fn fractions_below(&self, marginal: &Marginal, position: u64) -> Vec<f64> {
        let clusters = self.cumulative.len() / self.edges.len();
        let bins = &self.edges[..self.edges.len() - 1];
        let bin = bins.partition_point(|&edge| marginal.rows_below(edge) <= position) - 1;
        let rows = marginal.rows_within(self.edges[bin]..self.edges[bin + 1]);
        let offset = match position - marginal.rows_below(self.edges[bin]) {
            before if before < rows => before as f64 / rows as f64,
            _ => 1.0,
        };
        let row = |edge: usize| &self.cumulative[edge * clusters..][..clusters];
        let fraction = |(&below, &above): (&u16, &u16)| {
            (f64::from(below) + offset * (f64::from(above) - f64::from(below))) / FULL as f64
        };
        row(bin).iter().zip(row(bin + 1)).map(fraction).collect()
    }

    /// Returns where a rank starts, in bins times `FULL`. Within a bin, the column's marginal gives the offset.
    fn bin_position(&self, marginal: &Marginal, rank: Rank) -> u64 {
        let bin = self.edges.partition_point(|&edge| edge <= rank) - 1;
        let before = marginal.rows_within(self.edges[bin]..rank);
        let offset = if before == 0 {
            0
        } else {
            before * FULL / marginal.rows_within(self.edges[bin]..self.edges[bin + 1])
        };
        bin as u64 * FULL + offset
    }

    /// Returns the rows of the cumulative histogram on either side of a [`Self::bin_position`].
    fn between(&self, position: u64, clusters: usize) -> Between<'_> {
        let row = |edge: u64| &self.cumulative[edge as usize * clusters..][..clusters];
        Between {
            below: row(position / FULL),
            above: row(position.div_ceil(FULL)),
            offset: (position % FULL) as i32,
        }
    }

    /// Multiplies each cluster's entry in `bitmap` by the spans' selectivity in that cluster.
    fn narrow(&self, marginal: &Marginal, spans: &[Span], bitmap: &mut [f32]) {
        let clusters = bitmap.len();
        let between = |position: u64| self.between(position, clusters);
        // Spans that touch are read as one run of bin positions, `from..to`; `earlier` sums the runs before it.
        let mut earlier = Vec::new();
        let (mut from, mut to) = (0, 0);
        for (index, span) in spans.iter().enumerate() {
            let start = self.bin_position(marginal, span.start);
            let end = self.bin_position(marginal, span.end);
            let length = ((end - start) * u64::from(span.fraction)).div_ceil(u64::from(WHOLE));
            // A gap lies in one bin, so its selected part can go at either end. Joining a neighbour saves a pass.
            let joins_next = spans
                .get(index + 1)
                .is_some_and(|next| next.start == span.end);
            let start = if joins_next && start != to {
                end - length
            } else {
                start
            };
            if start != to {
                if from < to {
                    earlier.resize(clusters, 0);
                    kernels::add_selectivities(&mut earlier, between(from), between(to));
                }
                from = start;
            }
            to = start + length;
        }
        kernels::multiply_by_selectivities(bitmap, between(from), between(to), &earlier);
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

    /// Checks that no query on these columns can index outside the mixture's arrays.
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

    /// Returns the query's selectivity in each cluster. Alternatives combine as 1 - product(1 - p), which is monotone
    /// in each p, unlike inclusion-exclusion. The result is the minimum over the query's hull and all its unions.
    pub fn soft_bitmap(&self, marginals: &[Marginal], query: &Query) -> SoftBitmap {
        let mut bitmap = self.conjunction(marginals, &query.filters);
        for terms in query.unions() {
            let mut failing = vec![1.0; bitmap.len()];
            // Rounding must not put a union below its largest alternative.
            let mut best = vec![0f32; bitmap.len()];
            for term in terms {
                let of_term = self.conjunction(marginals, term);
                for (cluster, &selectivity) in of_term.iter().enumerate() {
                    failing[cluster] *= 1.0 - f64::from(selectivity);
                    best[cluster] = best[cluster].max(selectivity);
                }
            }
            for (cluster, selectivity) in bitmap.iter_mut().enumerate() {
                *selectivity = selectivity.min(best[cluster].max((1.0 - failing[cluster]) as f32));
            }
        }
        bitmap
    }

    /// Returns, for each cluster, the product of the filters' selectivities.
    #[inline(always)]
    fn conjunction(&self, marginals: &[Marginal], filters: &[Filter]) -> SoftBitmap {
        let mut bitmap = SoftBitmap {
            selectivities: [1.0; limits::CLUSTERS],
            clusters: self.sizes.len(),
        };
        for Filter { column, selection } in filters {
            self.columns[*column].narrow(&marginals[*column], selection.spans(), &mut bitmap);
        }
        bitmap
    }
}
