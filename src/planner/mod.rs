//! What the planner's hooks do.
//!
//! PostgreSQL has no hook for selectivity. So once it has sized a query's tables, and before it
//! costs a path that depends on the sizes, we replace their rows; and a join's, as it is first built.

mod bounds;
mod clause;
mod index;
mod joins;
mod level;
mod links;
mod new_values;
mod scan;
mod unseen;
mod usable;

pub use level::{Level, level};
pub use unseen::UnseenCache;

use crate::pg::join::Join;
use crate::pg::path::{IndexCost, IndexScan};
use crate::pg::rel::{Rel, Root};
use crate::settings;

/// Gives whether a model will serve the relation.
pub fn relation_added(root: Root, rel: Rel) -> bool {
    settings::ENABLED.get()
        && usable::find(root, rel).is_some_and(|found| level::add(root, rel, found))
}

/// PostgreSQL is about to look up statistics for a relation. Gives whether nothing will come of them.
pub fn size_begun(root: Root, is_meant: impl Fn(Rel) -> bool) -> bool {
    level(root, |level| level.spare_postgres(is_meant)) == Some(true)
}

pub fn cost_index_scan(root: Root, scan: IndexScan, cost: impl FnOnce() -> IndexCost) -> IndexCost {
    let correction: index::Correction =
        level(root, |level| index::correct(level, scan)).unwrap_or_default();
    correction.apply(scan, cost)
}

pub fn paths_built(root: Root, rel: Rel) {
    level(root, |level| level.correct_paths(rel));
}

pub fn join_built(root: Root, join: impl FnOnce() -> Join) {
    level(root, |level| level.correct_join(join()));
}
