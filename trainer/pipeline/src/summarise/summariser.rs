//! Counting a table's rows into its clusters as they stream past, and drawing its sample.

use monom_models::summary::{CLASSIC_SAMPLE_ROWS, Sample, Summary};

use super::budget::{self, TableBins};
use super::counter::ClusterCounter;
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
    /// Each sample row's position in the scan.
    pub sample_positions: Vec<u32>,
}

impl ClusteredSummary {
    /// Summarises a table for a classic join network, in a pass of its own.
    pub fn for_classic_joins(
        context: Context<'_>,
        scope: &Scope,
        table: usize,
        seed: u64,
    ) -> Result<Self> {
        let mut summariser = Summariser::new(context, scope, table, false, seed)?;
        scope.tables[table].for_each_block(context, |context, block| {
            context.progress("summarising", 0, 1)?;
            summariser.add(context, block)
        })?;
        summariser.finish(context, Architecture::Classic)
    }
}

pub struct Summariser<'a> {
    source: &'a Source,
    counter: ClusterCounter,
    /// Each row's cluster, kept only if the table is joined.
    assignments: Column<u16>,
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
        let mut counter = ClusterCounter::new(TableBins::new(source, &source.marginals));
        if with_clusters {
            counter.fit_clusters(context, &source.drawn, budget::max_clusters(source), seed)?;
        }
        Ok(Self {
            source,
            counter,
            assignments: scope.scratch.column(),
            is_joined: scope.focus() == Focus::Joins,
        })
    }

    /// Counts some rows into their clusters' histograms.
    pub fn add(&mut self, context: Context<'_>, block: &Block) -> Result<()> {
        let assignments = self.counter.add(context, block);
        if self.is_joined {
            self.assignments.push(&assignments)?;
        }
        Ok(())
    }

    /// Builds the summary, without the clusters that got no row, and with the sample in cluster order.
    pub fn finish(
        self,
        context: Context<'_>,
        architecture: Architecture,
    ) -> Result<ClusteredSummary> {
        let (source, counter) = (self.source, &self.counter);
        let max_rows = match architecture {
            Architecture::Classic => CLASSIC_SAMPLE_ROWS,
            Architecture::Monotone => {
                budget::sample_rows(source, &counter.bins.histograms, counter.cluster_count())
            }
        };
        let sampled = counter.in_cluster_order(context, &source.drawn.first(max_rows));
        let clusters = counter.occupied();
        let summary = Summary::new(
            source.marginals.clone(),
            Sample::new(sampled.columns, &sampled.clusters),
            (!clusters.is_empty()).then(|| counter.mixture(&clusters)),
            budget::MAX_HITS,
        );
        let position = |&row: &usize| source.drawn_positions[row];
        Ok(ClusteredSummary {
            summary: summary.map_err(Error::internal)?,
            clusters: self
                .assignments
                .narrow(|assignments| Ok(counter.renumbered(assignments)))?,
            sample_positions: sampled.rows.iter().map(position).collect(),
        })
    }
}
