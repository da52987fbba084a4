//! The models that a statement was planned with. Comparing them detects a training, on a standby too.
//!
//! Looking a version up loads the model, which a statement that was handed back must not pay for in each connection.
//! So backends count the invalidations of each table in shared memory, and versions are compared when a count moves.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::key;
use crate::pg::Oid;
use crate::pg::backend::{Invalidation, session, shared_memory};
use crate::pg::statement::fast_path;
use crate::store::model::cache;

/// A training of any further table of the statement goes unnoticed.
const MAX_TABLES: usize = 24;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Version {
    relation: u32,
    /// The table's [`version_of`].
    model: u32,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ModelVersions {
    versions: [Option<Version>; MAX_TABLES],
    /// The result of [`Self::invalidations`] when the versions were last found to be current.
    #[serde(skip)]
    checked_at: Option<u32>,
}

/// The invalidation callback. It also drops what this backend remembers of statements, since a name may now mean
/// another table, or a table may have a model.
pub fn count_invalidation(invalidation: Invalidation) {
    let relation = match invalidation {
        Invalidation::Relation(relation) => relation,
        // A parallel worker resets its caches when it starts.
        Invalidation::Everything if !session::is_parallel_worker() => Oid::INVALID,
        _ => return,
    };
    if let Some(counters) = shared_memory::counters() {
        counters.invalidations(relation).fetch_add(1, Relaxed);
        fast_path::revoke_all();
        key::forget_text_hashes();
    }
}

/// Returns a number that changes when a table or one of its partitions gets another model, and is zero for none.
fn version_of(table: Oid) -> Option<u32> {
    let trainings = shared_memory::counters()?.partition_trainings(table);
    Some(cache::model_version(table)?.wrapping_add(trainings.load(Relaxed)))
}

/// Returns a number that changes at each invalidation of one of the tables. On a standby it also changes every second,
/// since a change may be replayed while no backend is there to count.
pub fn invalidations(tables: impl IntoIterator<Item = u32>) -> u32 {
    let Some(counters) = shared_memory::counters() else {
        return 0;
    };
    let count = |relation: u32| counters.invalidations(relation.into()).load(Relaxed);
    let seconds =
        u32::from(session::is_standby()) * (session::statement_start() / 1_000_000) as u32;
    tables
        .into_iter()
        .chain([0])
        .map(count)
        .fold(seconds, u32::wrapping_add)
}

impl ModelVersions {
    /// Returns the current versions for these tables, and whether all of them could be looked up just now.
    pub fn of(tables: impl IntoIterator<Item = Oid>) -> (Self, bool) {
        let mut are_all_known = true;
        let mut found = tables.into_iter().filter_map(|table| {
            let (relation, model) = (table.to_u32(), version_of(table));
            are_all_known &= model.is_some();
            model.map(|model| Version { relation, model })
        });
        let (versions, checked_at) = (std::array::from_fn(|_| found.next()), None);
        (
            Self {
                versions,
                checked_at,
            },
            are_all_known,
        )
    }

    /// Returns the current versions for the same tables.
    pub fn current(&self) -> Self {
        let invalidations = self.invalidations();
        let (mut current, are_all_known) = Self::of(self.iter().map(|known| known.relation.into()));
        current.checked_at = are_all_known.then_some(invalidations);
        current
    }

    /// Whether any of the tables may have been trained since the versions were last compared.
    pub fn may_be_outdated(&self) -> bool {
        self.versions[0].is_some() && self.checked_at != Some(self.invalidations())
    }

    fn invalidations(&self) -> u32 {
        invalidations(self.iter().map(|known| known.relation))
    }

    pub fn has_model(&self) -> bool {
        self.iter().any(|version| version.model != 0)
    }

    pub fn contains_all(&self, other: &Self) -> bool {
        other
            .iter()
            .all(|version| self.versions.contains(&Some(version)))
    }

    /// Merges in the current versions, and returns whether a table that was known has another model.
    pub fn update(&mut self, current: &Self) -> bool {
        let mut is_retrained = false;
        for version in current.iter() {
            let fits = |slot: &&mut Option<Version>| {
                slot.is_none_or(|known| known.relation == version.relation)
            };
            if let Some(slot) = self.versions.iter_mut().find(fits) {
                is_retrained |= slot.replace(version).is_some_and(|known| known != version);
            }
        }
        self.checked_at = current.checked_at;
        is_retrained
    }

    fn iter(&self) -> impl Iterator<Item = Version> {
        self.versions.iter().map_while(|&version| version)
    }
}
