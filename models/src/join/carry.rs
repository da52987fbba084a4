//! Fitting joins to a new model of one of their tables.

use super::carried::Carried;
use super::model::JoinModel;
use crate::Invalid;
use crate::summary::{Mixture, Reranking, Summary};

impl JoinModel {
    /// The summary that the joins count a table's keys by, given that of its present model.
    pub fn summary_of<'a>(&'a self, table: usize, present: &'a Summary) -> &'a Summary {
        let carried = self.schema.tables[table].carried.as_ref();
        carried.map_or(present, |carried| &carried.summary)
    }

    /// The share of a table's model's rows that the joins were learned on.
    pub fn known_share(&self, table: usize) -> f64 {
        let carried = self.schema.tables[table].carried.as_ref();
        carried.map_or(1.0, |carried| carried.known_share)
    }

    /// Fits the joins to a table's `new` summary in place of its `old` one. `rerankings` lead from the
    /// counts of [`Self::summary_of`] the old one to the new dictionaries.
    pub fn carry(
        &mut self,
        table: usize,
        [old, new]: [&Summary; 2],
        rerankings: &[Reranking],
        known_share: f64,
    ) -> Result<(), Invalid> {
        let learned = self.summary_of(table, old);
        let mixture = new
            .mixture()
            .ok_or_else(|| Invalid("the clusters are missing".to_owned()))?;
        // Only a table that is joined row by row has a use for its sample.
        let is_by_row = self.schema.tables[table].by_row;
        let summary = learned.reranked(rerankings, if is_by_row { usize::MAX } else { 1 })?;
        let carried = Carried {
            unknown_by_cluster: unknown_by_cluster(&summary, new, mixture, known_share),
            summary,
            known_share,
        };
        if let Some(synopsis) = self.schema.synopses.get_mut(table) {
            synopsis.rows = synopsis.rows.reranked(rerankings);
        }
        let joined = &mut self.schema.tables[table];
        (joined.fingerprint, joined.carried) = (new.fingerprint(), Some(carried));
        self.schema.check()
    }
}

/// A bin's rows are unknown as far as the old counts fall short of it. Each cluster goes by the column
/// that says most about it: the one by which it differs most from the table as a whole.
fn unknown_by_cluster(
    old: &Summary,
    new: &Summary,
    mixture: &Mixture,
    known_share: f64,
) -> Vec<f32> {
    let (sizes, usual) = (mixture.sizes(), 1.0 - known_share);
    let kept_per_old_row = known_share * new.rows() as f64 / old.rows() as f64;
    let mut shares = vec![usual; sizes.len()];
    for (column, (old, new)) in old.marginals().iter().zip(new.marginals()).enumerate() {
        let histograms = mixture.histograms(column);
        let mut by_column = vec![0.0; sizes.len()];
        for ends in histograms.edges().windows(2) {
            let [old_rows, rows] = [old, new].map(|counts| counts.within(ends[0]..ends[1]) as f64);
            let unknown = (1.0 - kept_per_old_row * old_rows / rows.max(1.0)).max(0.0);
            let [below, through] =
                [ends[0], ends[1]].map(|edge| histograms.shares_below(new, new.below(edge)));
            for (cluster, share) in by_column.iter_mut().enumerate() {
                *share += unknown * (through[cluster] - below[cluster]).max(0.0);
            }
        }
        for (share, said) in shares.iter_mut().zip(by_column) {
            if (said - usual).abs() > (*share - usual).abs() {
                *share = said;
            }
        }
    }
    let rows = || {
        shares
            .iter()
            .zip(sizes)
            .map(|(share, &size)| share * f64::from(size))
    };
    let all = rows().sum::<f64>().max(f64::MIN_POSITIVE);
    rows().map(|rows| (rows / all) as f32).collect()
}
