//! What a join model keeps of a table whose own model has been replaced.
//!
//! The joins count keys by the table's old clusters, and counting again would mean reading the other tables. So they
//! keep the old summary, translated to the new dictionaries, and treat the table's other rows as new rows.

use crate::NewRows;
use crate::query::Query;
use crate::summary::{Mixture, Summary};
use crate::{Invalid, kernels, require};

#[derive(Clone, Debug)]
pub(crate) struct CarriedSummary {
    /// The summary of the rows that the joins were trained on.
    pub summary: Summary,
    /// The fraction of the current model's rows that the joins were trained on.
    pub known_fraction: f64,
    /// For each of the current model's clusters, its fraction of all the rows that the joins have not seen.
    pub unseen_by_cluster: Vec<f32>,
}

impl CarriedSummary {
    pub fn check(&self) -> Result<(), Invalid> {
        let is_fraction = |fraction: &f32| (0.0..=1.0).contains(fraction);
        require(
            (0.0..=1.0).contains(&self.known_fraction)
                && self.unseen_by_cluster.iter().all(is_fraction),
            "a share of a joined table is out of range",
        )
    }

    /// Whether a query ranked for the `current` summary can be evaluated on the old one.
    pub fn fits(&self, current: &Summary) -> bool {
        let [old, new] = [&self.summary, current]
            .map(|summary| summary.marginals().iter().map(|counts| counts.ranks()));
        let clusters = current.mixture().map(|mixture| mixture.sizes().len());
        old.eq(new) && clusters == Some(self.unseen_by_cluster.len())
    }

    /// Combines all the rows that the joins have not seen: some of the `current` model's, on which the query has this
    /// `selectivity` overall, and the `later` ones. The resulting selectivity is monotone in the query.
    pub fn new_rows(
        &self,
        current: &Summary,
        query: &Query,
        selectivity: f64,
        later: NewRows,
    ) -> NewRows {
        let unseen = 1.0 - self.known_fraction;
        let by_clusters = current.mixture().map_or(selectivity, |mixture| {
            let bitmap = mixture.soft_bitmap(current.marginals(), query);
            kernels::dot(&bitmap, &self.unseen_by_cluster).into()
        });
        let passing = later.blend((unseen * by_clusters).min(selectivity));
        let fraction = later.fraction + (1.0 - later.fraction) * unseen;
        NewRows {
            fraction,
            selectivity: (passing / fraction.max(f64::MIN_POSITIVE)).min(1.0),
        }
    }
}

/// Estimates how the rows that the joins have not seen are distributed over the new clusters. A bin's rows are unseen
/// to the extent that the old counts fall short of the new. Each cluster uses its most informative column: the one in
/// which its unseen fraction differs most from the whole table's.
pub(super) fn unseen_by_cluster(
    old: &Summary,
    new: &Summary,
    mixture: &Mixture,
    known_fraction: f64,
) -> Vec<f32> {
    let (sizes, overall) = (mixture.sizes(), 1.0 - known_fraction);
    let kept_per_old_row = known_fraction * new.rows() as f64 / old.rows() as f64;
    let mut fractions = vec![overall; sizes.len()];
    for (column, (old, new)) in old.marginals().iter().zip(new.marginals()).enumerate() {
        let histograms = mixture.histograms(column);
        let mut by_column = vec![0.0; sizes.len()];
        for ends in histograms.edges().windows(2) {
            let [old_rows, rows] =
                [old, new].map(|counts| counts.rows_within(ends[0]..ends[1]) as f64);
            let unseen = (1.0 - kept_per_old_row * old_rows / rows.max(1.0)).max(0.0);
            let [below, through] = [ends[0], ends[1]]
                .map(|edge| histograms.fractions_below(new, new.rows_below(edge)));
            for (cluster, fraction) in by_column.iter_mut().enumerate() {
                *fraction += unseen * (through[cluster] - below[cluster]).max(0.0);
            }
        }
        for (fraction, candidate) in fractions.iter_mut().zip(by_column) {
            if (candidate - overall).abs() > (*fraction - overall).abs() {
                *fraction = candidate;
            }
        }
    }
    let rows = || {
        fractions
            .iter()
            .zip(sizes)
            .map(|(fraction, &size)| fraction * f64::from(size))
    };
    let all = rows().sum::<f64>().max(f64::MIN_POSITIVE);
    rows().map(|rows| (rows / all) as f32).collect()
}
