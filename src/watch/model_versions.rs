//! Which trainings a shape's plans were made with, so that a new one is noticed on a standby too.

use serde::{Deserialize, Serialize};

use crate::pg::Oid;
use crate::store::model::cache;

/// A statement's further tables are disregarded.
const MOST_TABLES: usize = 24;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Training {
    relation: u32,
    /// See [`cache::identity`].
    model: u32,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct ModelVersions([Option<Training>; MOST_TABLES]);

impl ModelVersions {
    /// Leaves out a table whose model cannot be looked up just now.
    pub fn of(tables: impl IntoIterator<Item = Oid>) -> Self {
        let present = |relation: Oid| {
            Some(Training {
                relation: relation.to_u32(),
                model: cache::identity(relation)?,
            })
        };
        let mut trainings = Self::default();
        let found = tables.into_iter().filter_map(present);
        for (place, training) in trainings.0.iter_mut().zip(found) {
            *place = Some(training);
        }
        trainings
    }

    /// Those of the same tables now.
    pub fn now(&self) -> Self {
        Self::of(self.iter().map(|known| Oid::from(known.relation)))
    }

    /// Takes in the `present` ones, and gives whether a table that it knew has another model.
    pub fn update(&mut self, present: &Self) -> bool {
        let mut is_retrained = false;
        for training in present.iter() {
            let is_its_place = |place: &&mut Option<Training>| {
                place.is_none_or(|known| known.relation == training.relation)
            };
            if let Some(place) = self.0.iter_mut().find(is_its_place) {
                is_retrained |= place
                    .replace(training)
                    .is_some_and(|known| known != training);
            }
        }
        is_retrained
    }

    fn iter(&self) -> impl Iterator<Item = Training> {
        self.0.iter().map_while(|&training| training)
    }
}
