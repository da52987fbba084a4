//! Join synopses, after Acharya et al. (1999): random rows of each table, with the rows that they refer to.
//!
//! A group's *parent* is its largest unique key. Every other key of the group stores, for each row of its table's
//! synopsis, the row of the parent's synopsis that it refers to. So a star or snowflake join can be evaluated on the
//! rows that were drawn from the table at its centre.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::shared::Shared;
use crate::summary::Sample;
use crate::{Invalid, limits, require};

/// The target of a NULL key, or of a value that the parent lacks.
pub const NO_ROW: u32 = u32::MAX;
/// The longest foreign-key path from a drawn row whose targets are sure to be in the synopses.
pub const MAX_REFERENCE_DEPTH: usize = 4;

#[derive(Clone, Debug, PartialEq)]
pub struct Synopsis {
    /// The `drawn` rows in random order, followed by the rows that are here only because others refer to them.
    pub rows: Sample,
    pub drawn: usize,
}

/// For each row of a key's synopsis, the target: the row of the parent key's synopsis that it refers to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct References {
    /// The group's parent key, or `None` if it has no unique key; the targets then only number the values.
    pub parent: Option<usize>,
    /// If the group has too many values, only one in this many has a target, and the rest have [`NO_ROW`].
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

/// Returns a bitmap of the rows that have a target.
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

    /// Returns a cached bitmap of the table's `drawn` rows that have a target.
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
