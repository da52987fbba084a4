//! The models that a statement was planned with. Comparing them detects a training, on a standby too.

use serde::{Deserialize, Serialize};

use crate::pg::Oid;
use crate::store::model::cache;

/// A training of any further table of the statement goes unnoticed.
const MAX_TABLES: usize = 24;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Version {
    relation: u32,
    /// The [`cache::model_version`] of the table's model.
    model: u32,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct ModelVersions([Option<Version>; MAX_TABLES]);

impl ModelVersions {
    /// Returns the current versions for these tables, apart from any whose model cannot be looked up just now.
    pub fn of(tables: impl IntoIterator<Item = Oid>) -> Self {
        let mut found = tables.into_iter().filter_map(|table| {
            let (relation, model) = (table.to_u32(), cache::model_version(table)?);
            Some(Version { relation, model })
        });
        Self(std::array::from_fn(|_| found.next()))
    }

    /// Returns the current versions for the same tables.
    pub fn current(&self) -> Self {
        Self::of(self.iter().map(|known| Oid::from(known.relation)))
    }

    pub fn contains_all(&self, other: &Self) -> bool {
        other.iter().all(|version| self.0.contains(&Some(version)))
    }

    /// Merges in the current versions, and returns whether a table that was known has another model.
    pub fn update(&mut self, current: &Self) -> bool {
        let mut is_retrained = false;
        for version in current.iter() {
            let fits = |slot: &&mut Option<Version>| {
                slot.is_none_or(|known| known.relation == version.relation)
            };
            if let Some(slot) = self.0.iter_mut().find(fits) {
                is_retrained |= slot.replace(version).is_some_and(|known| known != version);
            }
        }
        is_retrained
    }

    fn iter(&self) -> impl Iterator<Item = Version> {
        self.0.iter().map_while(|&version| version)
    }
}
