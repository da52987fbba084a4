//! The budget of a planning: a costly step of an estimate is taken only if the plan could cost many times more.
//!
//! The measure is the [`level_size`]: the rows that a query level handles if it uses its indexes. An indexed equality
//! that leaves ten rows needs no opinion on its `ILIKE`. The decision reads no clock.

mod level_size;

use std::thread::LocalKey;

use self::level_size::LevelSize;
use super::fallback::{Fallback, Result};
use super::serving::ServingModel;
use crate::pg::backend::{pgstat, session};
use crate::pg::optimizer::{Rel, Root, RootState, StateType};

/// Evaluating a clause on fewer values than this takes no longer than the model does.
const MIN_COSTLY_VALUES: usize = 256;
/// A plan must handle this many rows for each value. Fetching a row also costs several times as much as testing one.
const ROWS_PER_VALUE: f64 = 2.0;
/// A plan must handle this many rows to be worth a page sample. Most plannings find one that was taken for another.
const ROWS_FOR_SAMPLE: f64 = 1000.0;

#[derive(Clone, Copy)]
pub struct Budget<'p> {
    root: Root<'p>,
    /// Whether PostgreSQL has sized the query level's relations, without which nothing can be said.
    is_sized: bool,
}

/// Each query level's size, once it has been needed.
struct Sizes;

thread_local! {
    static SIZES: RootState<Sizes> = RootState::default();
}

impl StateType for Sizes {
    type State<'p> = LevelSize;

    fn table() -> &'static LocalKey<RootState<Self>> {
        &SIZES
    }
}

impl<'p> Budget<'p> {
    pub fn new(root: Root<'p>) -> Self {
        Self {
            root,
            is_sized: true,
        }
    }

    /// Returns the budget for reading a table's clauses ahead of PostgreSQL. It puts off every costly step.
    pub fn before_sizing(root: Root<'p>) -> Self {
        Self {
            root,
            is_sized: false,
        }
    }

    /// Checks that one of a table's clauses is worth evaluating on this many values.
    pub fn allows_evaluation(self, rti: u32, values: usize) -> Result<()> {
        if values < MIN_COSTLY_VALUES || !self.root.rel(rti).is_some_and(Rel::has_indexes) {
            Ok(())
        } else if !self.is_sized {
            Err(Fallback::NotSized)
        } else if self.with_size(|size| size.rows) < ROWS_PER_VALUE * values as f64 {
            Err(Fallback::FewRows)
        } else {
            Ok(())
        }
    }

    /// Whether a changed table is worth sampling. Any row that ANALYZE has not seen may be one that the query reads,
    /// as those of a new tenant are, unless a unique key finds it.
    pub fn allows_sample(self, rel: Rel, serving: &ServingModel) -> bool {
        let changed_rows = serving.change.fraction * serving.bound.rows();
        let unseen_rows = || match pgstat::is_tracking_counts() && !session::is_standby() {
            true => {
                changed_rows.min(pgstat::table_stats(serving.layout.relation).not_analysed as f64)
            }
            false => changed_rows,
        };
        let base = self.root.ancestors(rel).last().unwrap_or(rel).rti();
        let rows = |size: &LevelSize| match size.found_by_key.contains(&base) {
            true => size.rows,
            false => size.rows + unseen_rows(),
        };
        !rel.has_indexes() || (self.is_sized && self.with_size(rows) >= ROWS_FOR_SAMPLE)
    }

    fn with_size(self, read: impl FnOnce(&LevelSize) -> f64) -> f64 {
        let measure = || RootState::<Sizes>::insert(self.root, LevelSize::of(self.root));
        read(&RootState::<Sizes>::get(self.root).unwrap_or_else(measure))
    }
}
