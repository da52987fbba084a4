//! How large each part of a table's summary may be: its bins, its clusters and its sample.

use monom_models::summary::{Marginal, Planes, Specimens};

use super::bins::Bins;
use crate::scan::{DRAWN_ROWS, Source};

/// What a named value takes beside its text: its end, and the counts of its rank and its gap.
const VALUE_OVERHEAD_BYTES: usize = 16;
/// What a bin takes in each cluster.
const BIN_BYTES: usize = size_of::<u16>();

/// Finer bins for clustering make the tails worse.
const CLUSTERING_BINS: MostBins = MostBins {
    ordered: 32,
    categorical: 128,
};
const HISTOGRAM_BINS: MostBins = MostBins {
    ordered: 128,
    categorical: 256,
};
/// The bins of all the columns together. Past the fewest, the space does more for the worst
/// estimates as rows of the sample.
const FEWEST_TABLE_BINS: usize = 1000;
const MOST_TABLE_BINS: usize = 1800;
const FEWEST_COLUMN_BINS: usize = 4;

/// Sample hits are counted this far, which bounds planning time. The clusters answer for larger
/// results; they would miss a tie between columns that is finer than their bins, as of a postcode
/// to its city.
const ENOUGH_HITS: u32 = 1024;
/// A table of few columns is quick to count, so there the count goes on to a bin's share of a full
/// sample.
const NARROW_TABLE_COLUMNS: usize = 6;
const ENOUGH_NARROW_HITS: u32 = 8192;
/// A table this small is counted exactly, so it has little use for clusters.
const SMALL_TABLE_ROWS: u64 = 4096;
const SMALL_TABLE_CLUSTERS: usize = 32;

/// The most bins of one column, by its kind.
#[derive(Clone, Copy)]
struct MostBins {
    ordered: usize,
    categorical: usize,
}

impl MostBins {
    fn cut(self, source: &Source, marginals: &[Marginal]) -> Vec<Bins> {
        let columns = source.operands.iter().zip(marginals);
        columns
            .map(|(operand, marginal)| {
                let most = if operand.kind.is_categorical {
                    self.categorical
                } else {
                    self.ordered
                };
                Bins::new(marginal, most)
            })
            .collect()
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
    /// The finest bins that leave room for all the drawn rows in the sample, within the limits on
    /// a table's bins. `clustered` counts the rows that will be clustered.
    pub fn new(source: &Source, clustered: &[Marginal]) -> Self {
        let drawn = source.rows().min(DRAWN_ROWS) as usize;
        let spare = room(source).saturating_sub(drawn * row_bits(source) / 8);
        let fewest = source
            .room
            .bins(FEWEST_TABLE_BINS)
            .max(FEWEST_COLUMN_BINS * clustered.len());
        let affordable =
            (spare / (BIN_BYTES * source.room.clusters())).clamp(fewest, MOST_TABLE_BINS);
        let mut most = HISTOGRAM_BINS;
        let mut histograms = most.cut(source, &source.marginals);
        while histograms.iter().map(Bins::count).sum::<usize>() > affordable {
            most = most.less_a_tenth();
            histograms = most.cut(source, &source.marginals);
        }
        Self {
            clustering: CLUSTERING_BINS.min(most).cut(source, clustered),
            histograms,
        }
    }
}

pub fn most_clusters(source: &Source) -> usize {
    if source.rows() <= SMALL_TABLE_ROWS {
        SMALL_TABLE_CLUSTERS.min(source.room.clusters())
    } else {
        source.room.clusters()
    }
}

/// The rows that fit in what the dictionaries and the histograms leave.
pub fn sample_rows(source: &Source, histograms: &[Bins], clusters: usize) -> usize {
    let edges: usize = histograms.iter().map(|bins| bins.edges.len()).sum();
    let bytes = room(source).saturating_sub(BIN_BYTES * edges * clusters);
    if !source.room.is_strict {
        return 8 * bytes / row_bits(source);
    }
    // The edges, the clusters' sizes and each block's clusters are too small to matter otherwise.
    let bytes = bytes.saturating_sub(BIN_BYTES * edges + size_of::<f32>() * clusters);
    Planes::whole_blocks(8 * bytes / (row_bits(source) + 1)).max(1)
}

/// How far an estimate counts sample hits. A small table's never stops early.
pub fn enough_hits(source: &Source) -> u32 {
    match source.rows() {
        rows @ ..=SMALL_TABLE_ROWS => rows as u32 + 1,
        _ if source.operands.len() <= NARROW_TABLE_COLUMNS => ENOUGH_NARROW_HITS,
        _ => ENOUGH_HITS,
    }
}

/// The bytes that the dictionaries and the specimens leave for the histograms and the sample.
fn room(source: &Source) -> usize {
    let values = source
        .dictionaries
        .iter()
        .flat_map(|dictionary| dictionary.iter());
    let named: usize = values.map(|value| value.len() + VALUE_OVERHEAD_BYTES).sum();
    source
        .room
        .bytes
        .saturating_sub(named + source.specimens.as_ref().map_or(0, Specimens::bytes))
}

/// What a row of the sample takes. A column with no rows in its gaps needs a bit less.
fn row_bits(source: &Source) -> usize {
    let bits = |marginal: &Marginal| {
        Planes::depth((marginal.ranks() - 1) >> u8::from(marginal.is_exact()))
    };
    source.marginals.iter().map(bits).sum()
}
