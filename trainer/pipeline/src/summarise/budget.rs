//! Dividing a table's size budget among its histogram bins, its clusters and its sample.

use monom_models::summary::{BitPlanes, Dictionary, Marginal, ValueSample};

use super::bins::Bins;
use crate::catalog::Operand;
use crate::scan::{DRAWN_ROWS, Source};
use crate::size_budget::SMALL_TABLE_ROWS;

/// What a dictionary's value takes besides its text: its end offset, and the counts of its rank and its gap.
const VALUE_OVERHEAD_BYTES: usize = 16;
/// What a bin takes in each cluster.
const BIN_BYTES: usize = size_of::<u16>();

/// Clustering uses coarser bins than the histograms, since finer ones make the worst estimates worse.
const CLUSTERING_BINS: MaxBins = MaxBins {
    ordered: 32,
    categorical: 128,
};
const HISTOGRAM_BINS: MaxBins = MaxBins {
    ordered: 128,
    categorical: 256,
};
/// Limits on the bins of all the columns together. Past the minimum, space does more for the worst estimates if it is
/// spent on rows of the sample.
const MIN_TABLE_BINS: usize = 1000;
const MAX_TABLE_BINS: usize = 1800;
const MIN_COLUMN_BINS: usize = 4;

/// An estimate stops counting sample hits here, the most that a model file allows. Larger results rely on the clusters,
/// whose estimate is not consistent with the hits of the query's parts. Counting on costs no more than a query that
/// selects a few rows from every cluster.
pub const MAX_HITS: u32 = 32_767;
/// A small table is counted exactly, so it has little use for clusters.
const SMALL_TABLE_CLUSTERS: usize = 32;

/// The maximum bins of one column, by whether its type is ordered or categorical.
#[derive(Clone, Copy)]
struct MaxBins {
    ordered: usize,
    categorical: usize,
}

impl MaxBins {
    /// Divides each column into bins within these limits.
    fn cut(self, source: &Source, marginals: &[Marginal]) -> Vec<Bins> {
        let cut = |(operand, marginal): (&Operand, &Marginal)| {
            if operand.base_type.is_categorical {
                Bins::new(marginal, self.categorical)
            } else {
                Bins::new(marginal, self.ordered)
            }
        };
        source.operands.iter().zip(marginals).map(cut).collect()
    }

    fn less_a_tenth(self) -> Self {
        Self {
            ordered: self.ordered * 9 / 10,
            categorical: self.categorical * 9 / 10,
        }
    }

    fn min(self, other: Self) -> Self {
        Self {
            ordered: self.ordered.min(other.ordered),
            categorical: self.categorical.min(other.categorical),
        }
    }
}

/// Each column's bins, for each of their two uses.
pub struct TableBins {
    pub clustering: Vec<Bins>,
    pub histograms: Vec<Bins>,
}

impl TableBins {
    /// Chooses the finest bins that still let all the drawn rows fit in the sample, within the limits on a table's
    /// bins. `clustered` has the value counts of the rows that will be clustered.
    pub fn new(source: &Source, clustered: &[Marginal]) -> Self {
        let drawn = source.rows().min(DRAWN_ROWS) as usize;
        let spare = remaining_bytes(source).saturating_sub(drawn * row_bits(source) / 8);
        let scaled = source.budget.scaled_bins(MIN_TABLE_BINS);
        let min_bins = scaled.max(MIN_COLUMN_BINS * clustered.len());
        let affordable =
            (spare / (BIN_BYTES * source.budget.max_clusters())).clamp(min_bins, MAX_TABLE_BINS);
        let mut max_bins = HISTOGRAM_BINS;
        let mut histograms = max_bins.cut(source, &source.marginals);
        while histograms.iter().map(Bins::count).sum::<usize>() > affordable {
            max_bins = max_bins.less_a_tenth();
            histograms = max_bins.cut(source, &source.marginals);
        }
        Self {
            clustering: CLUSTERING_BINS.min(max_bins).cut(source, clustered),
            histograms,
        }
    }
}

pub fn max_clusters(source: &Source) -> usize {
    if source.rows() <= SMALL_TABLE_ROWS {
        SMALL_TABLE_CLUSTERS.min(source.budget.max_clusters())
    } else {
        source.budget.max_clusters()
    }
}

/// Returns how many sample rows fit in what the dictionaries, the value sample and the histograms leave.
pub fn sample_rows(source: &Source, histograms: &[Bins], clusters: usize) -> usize {
    let edges: usize = histograms.iter().map(|bins| bins.edges.len()).sum();
    let bytes = remaining_bytes(source).saturating_sub(BIN_BYTES * edges * clusters);
    if !source.budget.is_strict {
        return 8 * bytes / row_bits(source);
    }
    // Only a strict budget counts the small items: bin edges, cluster sizes, and a bit per row for blocks' clusters.
    let bytes = bytes.saturating_sub(BIN_BYTES * edges + size_of::<f32>() * clusters);
    BitPlanes::round_down_to_blocks(8 * bytes / (row_bits(source) + 1)).max(1)
}

/// Returns the bytes that the dictionaries and the value sample leave for the histograms and the sample.
fn remaining_bytes(source: &Source) -> usize {
    let values = source.dictionaries.iter().flat_map(Dictionary::iter);
    let dictionaries: usize = values.map(|value| value.len() + VALUE_OVERHEAD_BYTES).sum();
    let value_sample = source.value_sample.as_ref().map_or(0, ValueSample::bytes);
    let used = dictionaries + value_sample;
    source.budget.bytes.saturating_sub(used)
}

/// Returns the bits of one sample row. A column with no rows in its gaps needs one bit less.
fn row_bits(source: &Source) -> usize {
    let bits = |marginal: &Marginal| {
        BitPlanes::depth((marginal.ranks() - 1) >> u8::from(marginal.is_exact()))
    };
    source.marginals.iter().map(bits).sum()
}
