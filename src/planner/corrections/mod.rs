//! Applying the corrections that `watch` has learned from a statement's executions.
//!
//! A correction is a factor for one estimate, which a [`fingerprint`] identifies. It does not depend on the statement's
//! constants, so estimates stay monotone in them. [`listing`] tells `watch` which plan node shows which estimate.

mod fingerprint;
pub mod listing;

use self::fingerprint::Fingerprints;
use super::overrides;
use crate::pg::optimizer::{IndexPath, Join, Path, Rel, Relids, Root, UpperStage};

/// The corrections of one query level. Each method returns a factor, which is 1 where there is no correction.
#[derive(Default)]
pub struct Corrections {
    /// `None` if the statement has no corrections.
    fingerprints: Option<Fingerprints>,
    /// The joins so far that have a correction of their own.
    joins: Vec<(Relids, f64)>,
}

impl Corrections {
    pub fn new(root: Root) -> Self {
        Self {
            fingerprints: overrides::of(root)
                .has_corrections
                .then(Fingerprints::default),
            joins: Vec::new(),
        }
    }

    fn factor(&mut self, root: Root, fingerprint: impl FnOnce(&mut Fingerprints) -> u32) -> f64 {
        let fingerprint = self.fingerprints.as_mut().map(fingerprint);
        fingerprint
            .and_then(|it| overrides::take_correction(root, it))
            .unwrap_or(1.0)
    }

    pub fn of_base_rel(&mut self, root: Root, rel: Rel) -> f64 {
        self.factor(root, |all| all.of_base_rel(root, rel))
    }

    /// A join's correction also holds for each larger join that contains it. This returns the product of those that the
    /// rows of the two sides lack, so every join order gives the same rows.
    pub fn of_join(&mut self, join: Join) -> f64 {
        if self.fingerprints.is_none() {
            return 1.0;
        }
        let (root, relids) = (join.root, join.joinrel.relids());
        if self.joins.iter().all(|(known, _)| *known != relids) {
            let own = self.factor(root, |all| all.of_join(root, relids.iter()));
            self.joins
                .extend((own != 1.0).then(|| (relids.clone(), own)));
        }
        let sides = [join.left, join.right].map(Rel::relids);
        let is_new =
            |set: &Relids| set.is_subset(&relids) && !sides.iter().any(|side| set.is_subset(side));
        self.joins
            .iter()
            .filter(|(set, _)| is_new(set))
            .map(|(_, factor)| factor)
            .product()
    }

    /// Returns the correction of the inner join of a table and some outer relations, which a probe's rows share.
    pub fn of_probe(&mut self, root: Root, rel: Rel, outer: &Relids) -> f64 {
        let Some(all) = &mut self.fingerprints else {
            return 1.0;
        };
        let table = root.ancestors(rel).last().unwrap_or(rel);
        let joined = outer.union(&table.relids());
        if root.spans_special_join(&joined) {
            return 1.0;
        }
        let fingerprint = all.of_join(root, joined.iter());
        self.factor(root, |_| fingerprint)
    }

    /// Returns the factor for the pairs of rows that a hash or merge join finds, before it filters them.
    pub fn of_pairs(&mut self, join: Join) -> f64 {
        self.factor(join.root, |all| {
            all.of_pairs(join.root, [join.left, join.right])
        })
    }

    /// Returns the factor for the rows that an index finds, before they are rechecked and filtered.
    pub fn of_index_scan(&mut self, root: Root, rel: Rel, path: IndexPath) -> f64 {
        self.factor(root, |all| all.of_index_scan(root, rel, path))
    }

    /// Returns the factor for the rows that a scan reads before the query level has enough.
    pub fn of_early_stop(&mut self, root: Root, rel: Rel, scan: Path) -> f64 {
        self.factor(root, |all| all.of_early_stop(root, rel, scan))
    }

    pub fn of_stage(&mut self, root: Root, stage: UpperStage) -> f64 {
        self.factor(root, |_| fingerprint::of_stage(root, stage))
    }
}
