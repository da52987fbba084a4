//! Join synopses, after Acharya et al. (1999): random rows of each table, with the rows that they refer to.
//!
//! A group's *parent* is its largest unique key. Every other key of the group has, for each row of its
//! table's synopsis, the row of the parent's synopsis that it refers to. So a star or a snowflake
//! can be tried on the rows that were drawn from the table at its centre.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::shared::Shared;
use crate::summary::Sample;
use crate::{Invalid, limits, require};

/// Stands for NULL, and for a value that the parent lacks.
pub const NO_ROW: u32 = u32::MAX;
/// References are followed this far from a drawn row. Past that they may lead to no row.
pub const DEEPEST_REFERENCE: usize = 4;

#[derive(Clone, Debug, PartialEq)]
pub struct Synopsis {
    /// The drawn rows in random order, and then those that are here only because others refer to them.
    pub rows: Sample,
    pub drawn: usize,
}

/// What a key's rows in a synopsis refer to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct References {
    /// `None` if the group has no unique key; the targets then only number the values.
    pub parent: Option<usize>,
    /// If the group has too many values, only one in this many is followed, and the rest lead to no row.
    pub thinning: u32,
    #[serde(skip)]
    pub(crate) targets: Shared<u32>,
    #[serde(skip)]
    joining: OnceLock<Vec<u64>>,
}

impl PartialEq for References {
    fn eq(&self, other: &Self) -> bool {
        self.parent == other.parent
            && self.thinning == other.thinning
            && self.targets == other.targets
    }
}

/// A bit for each row that has a target.
pub(super) fn rows_with_targets(targets: &[u32]) -> Vec<u64> {
    let word = |targets: &[u32]| {
        (0..).zip(targets).fold(0, |word, (bit, &target)| {
            word | u64::from(target != NO_ROW) << bit
        })
    };
    targets.chunks(64).map(word).collect()
}

impl References {
    pub fn new(parent: Option<usize>, thinning: u32, targets: Vec<u32>) -> Self {
        Self {
            parent,
            thinning,
            targets: targets.into(),
            joining: OnceLock::new(),
        }
    }

    /// A bit for each of its table's `drawn` rows that has a target.
    pub(super) fn joining(&self, drawn: usize) -> &[u64] {
        self.joining
            .get_or_init(|| rows_with_targets(&self.targets[..drawn]))
    }
}

impl Synopsis {
    pub(super) fn check(&self, columns: usize) -> Result<(), Invalid> {
        self.rows.check(columns, limits::ROWS)?;
        require(
            (1..=self.rows.rows()).contains(&self.drawn),
            "a synopsis has a wrong size",
        )
    }
}
