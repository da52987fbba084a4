//! Building a table's summary: clusters from the drawn rows, then every row's place in them.

mod bins;
mod cluster;
mod split;

pub use bins::Bins;
pub use cluster::{Clusters, Points};
use monom_models::limits;
use monom_models::network::classic;
use monom_models::query::Rank;
use monom_models::summary::{Histograms, Marginal, Mixture, Planes, Sample, Summary};

use crate::context::{Context, Stream, random};
use crate::error::{Error, Result};
use crate::options::Architecture;
use crate::scan::{Block, Source};

const CLUSTERING_ROWS: usize = 100_000;
/// Bins of an ordered and of a categorical column. Finer ones for clustering make the tails worse.
const CLUSTERING_BINS: [usize; 2] = [32, 128];
const HISTOGRAM_BINS: [usize; 2] = [128, 256];
/// The fewest and the most bins of all the columns together; each costs two bytes a cluster. Past
/// the fewest, the space does more for the worst estimates as rows of the sample.
const TABLE_BINS: [usize; 2] = [1000, 1800];
/// The sample takes what the rest of the model leaves of this.
const MODEL_BYTES: usize = 3_850_000;
/// Sample hits are counted this far, which bounds planning time. The clusters answer for larger results;
/// they would miss a tie between columns that is finer than their bins, as of a postcode to its city.
const ENOUGH_HITS: u32 = 1024;
/// A table of few columns is quick to count, so there the count goes on to a bin's share of a full sample.
const NARROW_TABLE: usize = 6;
const ENOUGH_NARROW_HITS: u32 = 8192;
/// A table this small is counted exactly, so it has little use for clusters.
const SMALL_TABLE: u64 = 4096;
const SMALL_TABLE_CLUSTERS: usize = 32;

/// A summary, with what joins need to know of the rows behind it.
pub struct Summarised {
    pub summary: Summary,
    /// Each row's cluster, if the table is joined.
    pub clusters: Vec<u16>,
    /// Where each row of the sample was in the scan.
    pub sampled_at: Vec<u32>,
}

pub struct Summariser<'a> {
    source: &'a Source,
    coarse: Vec<Bins>,
    fine: Vec<Bins>,
    clusters: Option<Clusters>,
    sizes: Vec<u32>,
    /// For each column, each cluster's bins in turn.
    counts: Vec<Vec<u32>>,
    labels: Vec<u16>,
}

impl<'a> Summariser<'a> {
    pub fn new(
        context: Context<'_>,
        source: &'a Source,
        with_clusters: bool,
        seed: u64,
    ) -> Result<Self> {
        let bins = |most: [usize; 2]| -> Vec<Bins> {
            let columns = source.operands.iter().zip(&source.marginals);
            columns
                .map(|(operand, own)| {
                    Bins::new(own, most[usize::from(operand.kind.is_categorical)])
                })
                .collect()
        };
        let mut most: [usize; 2] = HISTOGRAM_BINS;
        let mut fine: Vec<Bins> = bins(most);
        let spare: usize = room(source).saturating_sub(source.drawn.len() * row_bits(source) / 8);
        let affordable: usize =
            (spare / (2 * limits::CLUSTERS)).clamp(TABLE_BINS[0], TABLE_BINS[1]);
        while fine.iter().map(Bins::count).sum::<usize>() > affordable {
            most = most.map(|own| own * 9 / 10);
            fine = bins(most);
        }
        let coarse: Vec<Bins> = bins([0, 1].map(|kind| CLUSTERING_BINS[kind].min(most[kind])));
        let mut summariser: Self = Self {
            source,
            coarse,
            fine,
            clusters: None,
            sizes: Vec::new(),
            counts: Vec::new(),
            labels: Vec::new(),
        };
        if with_clusters {
            let cells: usize = summariser.coarse.iter().map(Bins::count).sum();
            let points: Points = summariser.points(&source.drawn.first(CLUSTERING_ROWS));
            let clusters: Clusters = Clusters::fit(
                context,
                &points,
                cells,
                if source.rows() <= SMALL_TABLE {
                    SMALL_TABLE_CLUSTERS
                } else {
                    limits::CLUSTERS
                },
                &mut random(seed, Stream::Clusters),
            )?;
            summariser.sizes = vec![0; clusters.count()];
            summariser.counts = summariser
                .fine
                .iter()
                .map(|bins| vec![0; bins.count() * clusters.count()])
                .collect();
            summariser.clusters = Some(clusters);
        }
        Ok(summariser)
    }

    pub fn add(&mut self, context: Context<'_>, block: &Block) {
        let Some(clusters) = &self.clusters else {
            return;
        };
        let labels: Vec<u16> = clusters.assign(context, &self.points(block));
        labels
            .iter()
            .for_each(|&label| self.sizes[usize::from(label)] += 1);
        for (column, (bins, counts)) in self.fine.iter().zip(&mut self.counts).enumerate() {
            for (row, &label) in block.rows().zip(&labels) {
                counts[usize::from(label) * bins.count()
                    + usize::from(bins.of_rank[usize::from(row[column])])] += 1;
            }
        }
        if !self.source.key_hashes.is_empty() {
            self.labels.extend(labels);
        }
    }

    pub fn finish(self, context: Context<'_>, architecture: Architecture) -> Result<Summarised> {
        let source: &Source = self.source;
        let renumbered: Vec<u16> = close_up(&self.sizes);
        let rows: usize = self.sample_rows(architecture).min(source.drawn.len());
        let drawn: Block = source.drawn.first(rows);
        let labels: Vec<u16> = match &self.clusters {
            Some(own) => own
                .assign(context, &self.points(&drawn))
                .iter()
                .map(|&own| renumbered[usize::from(own)])
                .collect(),
            None => vec![0; rows],
        };
        let mut order: Vec<usize> = (0..rows).collect();
        order.sort_by_key(|&row| labels[row]);
        let column = |column: usize| -> Vec<Rank> {
            order.iter().map(|&row| drawn.row(row)[column]).collect()
        };
        let in_order: Vec<u16> = order.iter().map(|&row| labels[row]).collect();
        let sample: Sample = Sample::new((0..drawn.width).map(column).collect(), &in_order);

        let mixture: Option<Mixture> = self.clusters.is_some().then(|| self.mixture());
        let enough_hits: u32 = match source.rows() {
            rows @ ..=SMALL_TABLE => rows as u32 + 1,
            _ if source.operands.len() <= NARROW_TABLE => ENOUGH_NARROW_HITS,
            _ => ENOUGH_HITS,
        };
        Ok(Summarised {
            summary: Summary::new(source.marginals.clone(), sample, mixture, enough_hits)
                .map_err(Error::internal)?,
            clusters: self
                .labels
                .iter()
                .map(|&label| renumbered[usize::from(label)])
                .collect(),
            sampled_at: order.iter().map(|&row| source.drawn_at[row]).collect(),
        })
    }

    fn mixture(&self) -> Mixture {
        let histograms = |(bins, counts): (&Bins, &Vec<u32>)| {
            let occupied = counts
                .chunks_exact(bins.count())
                .zip(&self.sizes)
                .filter(|(_, size)| **size > 0);
            Histograms::from_counts(
                bins.edges.clone(),
                &occupied
                    .flat_map(|(own, _)| own)
                    .copied()
                    .collect::<Vec<u32>>(),
            )
        };
        let sizes = self
            .sizes
            .iter()
            .filter(|&&size| size > 0)
            .map(|&size| size as f32);
        Mixture::new(
            sizes.collect(),
            self.fine.iter().zip(&self.counts).map(histograms).collect(),
        )
    }

    fn sample_rows(&self, architecture: Architecture) -> usize {
        if architecture == Architecture::Classic {
            return classic::SAMPLE_ROWS;
        }
        let histograms: usize = self
            .fine
            .iter()
            .map(|bins| 2 * (bins.count() + 1) * self.sizes.len())
            .sum();
        8 * room(self.source).saturating_sub(histograms) / row_bits(self.source)
    }

    fn points(&self, block: &Block) -> Points {
        let mut cells: Vec<u16> = block.ranks.clone();
        let mut first_cell: u16 = 0;
        for (column, bins) in self.coarse.iter().enumerate() {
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

/// The bytes that the dictionaries leave for the histograms and the sample.
fn room(source: &Source) -> usize {
    let values = source
        .dictionaries
        .iter()
        .flat_map(|dictionary| dictionary.iter());
    MODEL_BYTES.saturating_sub(values.map(|value| value.len() + 16).sum())
}

/// What a row of the sample takes.
fn row_bits(source: &Source) -> usize {
    let bits = |own: &Marginal| Planes::depth((own.ranks() - 1) >> u8::from(own.is_exact()));
    source.marginals.iter().map(bits).sum()
}

/// New numbers for clusters that leave out the empty ones.
pub fn close_up(sizes: &[u32]) -> Vec<u16> {
    let mut next: u16 = 0;
    let number = |&size: &u32| {
        next += u16::from(size > 0);
        next.saturating_sub(1)
    };
    sizes.iter().map(number).collect()
}
