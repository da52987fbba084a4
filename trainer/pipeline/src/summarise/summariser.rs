//! Counting a table's rows into its clusters as they stream past, and drawing its sample.

use monom_models::summary::{CLASSIC_SAMPLE_ROWS, Sample, Summary};

use super::budget::{self, TableBins};
use super::tally::Tally;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::options::Architecture;
use crate::scan::{Block, Source};
use crate::scope::{Focus, Scope};
use crate::scratch::Column;

/// A summary, with what joins need to know of the rows behind it.
pub struct ClusteredSummary {
    pub summary: Summary,
    /// Each row's cluster, if the table is joined.
    pub clusters: Column<u16>,
    /// Where each row of the sample was in the scan.
    pub sampled_at: Vec<u32>,
}

pub struct Summariser<'a> {
    source: &'a Source,
    tally: Tally,
    /// Each row's cluster, kept only if the table is joined.
    labels: Column<u16>,
    is_joined: bool,
}

impl<'a> Summariser<'a> {
    /// Fits the clusters, if they are wanted. Every row must then go through [`Self::add`].
    pub fn new(
        context: Context<'_>,
        scope: &'a Scope,
        table: usize,
        with_clusters: bool,
        seed: u64,
    ) -> Result<Self> {
        let source = &scope.tables[table];
        let mut tally = Tally::new(TableBins::new(source, &source.marginals));
        if with_clusters {
            tally.fit_clusters(context, &source.drawn, budget::most_clusters(source), seed)?;
        }
        Ok(Self {
            source,
            tally,
            labels: scope.scratch.column(),
            is_joined: scope.focus() == Focus::Joins,
        })
    }

    /// Counts some rows into their clusters' histograms.
    pub fn add(&mut self, context: Context<'_>, block: &Block) -> Result<()> {
        let labels = self.tally.add(context, block);
        if self.is_joined {
            self.labels.push(&labels)?;
        }
        Ok(())
    }

    /// Leaves out the clusters that got no row, and puts the sample in cluster order.
    pub fn finish(
        self,
        context: Context<'_>,
        architecture: Architecture,
    ) -> Result<ClusteredSummary> {
        let (source, tally) = (self.source, &self.tally);
        let most_rows = match architecture {
            Architecture::Classic => CLASSIC_SAMPLE_ROWS,
            Architecture::Monotone => {
                budget::sample_rows(source, &tally.bins.histograms, tally.clusters())
            }
        };
        let sampled = tally.in_cluster_order(context, &source.drawn.first(most_rows));
        let clusters = tally.occupied();
        let summary = Summary::new(
            source.marginals.clone(),
            Sample::new(sampled.columns, &sampled.clusters),
            (!clusters.is_empty()).then(|| tally.mixture(&clusters)),
            budget::enough_hits(source),
        );
        Ok(ClusteredSummary {
            summary: summary.map_err(Error::internal)?,
            clusters: self.labels.narrow(|labels| Ok(tally.renumbered(labels)))?,
            sampled_at: sampled
                .rows
                .iter()
                .map(|&row| source.drawn_at[row])
                .collect(),
        })
    }
}
