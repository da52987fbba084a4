//! What joins keep when one of their tables gets a new model.
//!
//! The joins count keys by the clusters of the table as it was, and counting again would read the other
//! tables. So they carry its old summary, put into the new dictionaries, and take the rest as new rows.

use super::new_rows::NewRows;
use crate::query::Query;
use crate::summary::Summary;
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
