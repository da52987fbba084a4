//! Keeping joins when one of their tables gets a new model.
//!
//! The joins count keys by the clusters of the table as it was, and counting again would read the other
//! tables. So they carry its old summary, put into the new dictionaries, and take the rest as new rows.

use super::member::NewRows;
use super::model::JoinModel;
use crate::query::Query;
use crate::summary::{Mixture, Reranking, Summary};
use crate::{Invalid, kernels, require};

#[derive(Clone, Debug)]
pub(crate) struct Carried {
    /// The rows that the joins were learned on.
    pub summary: Summary,
    /// The share of the present model's rows that are among those.
    pub known_share: f64,
    /// For each of the present model's clusters, its share of all the other rows.
    pub unknown_by_cluster: Vec<f32>,
}

impl Carried {
    pub fn check(&self) -> Result<(), Invalid> {
        let is_share = |share: &f32| (0.0..=1.0).contains(share);
        require(
            (0.0..=1.0).contains(&self.known_share) && self.unknown_by_cluster.iter().all(is_share),
            "a share of a joined table is out of range",
        )
    }

    /// Whether a query on `present` can be tried on the old rows.
    pub fn fits(&self, present: &Summary) -> bool {
        let [old, new] = [&self.summary, present]
            .map(|summary| summary.marginals().iter().map(|counts| counts.ranks()));
        let clusters = present.mixture().map(|mixture| mixture.sizes().len());
        old.eq(new) && clusters == Some(self.unknown_by_cluster.len())
    }

    /// All the rows that the joins do not know: those of the `present` model, of which `share` pass the
    /// query, and `later` ones. Their passing share rises with the query.
    pub fn new_rows(
        &self,
        present: &Summary,
        query: &Query,
        share: f64,
        later: NewRows,
    ) -> NewRows {
        let unknown = 1.0 - self.known_share;
        let by_clusters = present.mixture().map_or(share, |mixture| {
            let bitmap = mixture.soft_bitmap(present.marginals(), query);
            kernels::dot(&bitmap, &self.unknown_by_cluster).into()
        });
        let passing = later.blend((unknown * by_clusters).min(share));
        let share = later.share + (1.0 - later.share) * unknown;
        NewRows {
            share,
            passing: (passing / share.max(f64::MIN_POSITIVE)).min(1.0),
        }
    }
}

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
