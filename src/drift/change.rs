//! How much a table has changed since its model was stored.

use std::time::{Duration, Instant};

use crate::pg::access::RelationSize;
use crate::pg::access::relation::ASSUMED_PAGES;
use crate::pg::backend::{TableStats, WriteCounts, fallible, pgstat};
use crate::pg::catalog::Class;
use crate::settings;
use crate::store::model::bound::BoundModel;
use crate::store::persist::baseline::{self, Baseline};

/// A row count guessed from pages alone is trusted over the model's only if they differ by this factor.
const GUESS_ERROR: f64 = 3.0;
/// Summing the counts of every partition is too slow to do for each plan.
const TREE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The change in a model's whole table, partitions and children included.
#[derive(Clone, Copy, Debug)]
pub struct Change {
    /// The table's current rows.
    pub rows: f64,
    /// The changed rows, over the rows at training.
    pub fraction: f64,
    /// The rows that were added since training.
    pub added: f64,
    pub writes: Writes,
}

/// The rows written since training, according to the cumulative statistics.
#[derive(Clone, Copy, Debug)]
pub struct Writes {
    pub inserted: f64,
    pub updated: f64,
    pub deleted: f64,
    /// Whether the counts have run without a break since training.
    pub are_complete: bool,
}

impl Change {
    /// Returns the change for planning. An inheritance tree's may be a second old, and is `None` if it is unknown.
    pub fn recent(bound: &BoundModel, size: impl FnOnce() -> RelationSize) -> Option<Self> {
        if !bound.binding.baseline.has_children {
            return Some(Self::measure(bound, size()));
        }
        let cached = bound.tree_change.get::<(Instant, Self)>();
        if (cached.as_ref()).is_none_or(|cached| cached.0.elapsed() >= TREE_CHECK_INTERVAL)
            // The inheritors are not locked, and may be dropped as they are counted.
            && let Some(change) = fallible::try_load(|| Self::measure(bound, RelationSize::default()))
        {
            return Some(change);
        }
        Some(cached?.1)
    }

    /// Measures the change now. `size` is the planner's, and is not used for an inheritance tree.
    pub fn measure(bound: &BoundModel, size: RelationSize) -> Self {
        let (baseline, model_rows) = (&bound.binding.baseline, bound.rows());
        if !baseline.has_children {
            let writes = Writes::since(baseline, pgstat::table_stats(bound.relation));
            let rows = table_rows(baseline, bound.layout.class, size, model_rows);
            return Self::new(model_rows, rows, writes, false);
        }
        let (stats, analysed) = baseline::tree_totals(bound.relation);
        let rows = tree_rows(baseline, stats, analysed, model_rows);
        let change = Self::new(model_rows, rows, Writes::since(baseline, stats), true);
        bound.tree_change.set((Instant::now(), change));
        change
    }

    /// Takes the greater of the counted writes and the change in size, since counts can be off, reset or on a standby.
    fn new(model_rows: f64, rows: f64, writes: Writes, is_tree: bool) -> Self {
        let grown = rows - model_rows;
        let added = if is_tree {
            // An inheritance tree's rows are only those of the last ANALYZE.
            grown.max(writes.inserted)
        } else {
            // Updates add pages too, and may make rows wider.
            (grown - 2.0 * writes.updated).max(writes.inserted.min(grown))
        };
        Self {
            rows,
            fraction: (writes.inserted + writes.altered()).max(grown.abs()) / model_rows,
            added: added.max(0.0),
            writes,
        }
    }

    pub fn is_stale(self) -> bool {
        self.fraction > settings::stale_fraction()
    }

    /// Whether the model would be stale even without the rows that were added.
    pub fn is_stale_without_inserts(self) -> bool {
        let trained = (self.rows - self.added).max(1.0);
        self.fraction - self.added / trained > settings::stale_fraction()
    }
}

impl Writes {
    fn since(baseline: &Baseline, now: TableStats) -> Self {
        // After a statistics reset, and in a copy of the database, the counts start again.
        let has_not_fallen = (0..3).all(|index| now.reported[index] >= baseline.reported[index]);
        let continues = baseline.is_from_this_database() && has_not_fallen;
        let before = continues.then(|| pgstat::sum(baseline.reported, baseline.unreported));
        let (before, now) = (
            before.unwrap_or_default(),
            pgstat::sum(now.reported, now.pending),
        );
        let count = |index: usize| (now[index] - before[index]).max(0) as f64;
        Self {
            inserted: count(0),
            updated: count(1),
            deleted: count(2),
            are_complete: continues && pgstat::is_tracking_counts(),
        }
    }

    /// Returns the writes that may have hit trained rows: updates and deletes.
    pub fn altered(self) -> f64 {
        self.updated + self.deleted
    }
}

/// Returns an inheritance tree's current rows. ANALYZE's count is only an estimate, so if it has moved less than it
/// differs from the model's exact count, just the movement is used.
fn tree_rows(baseline: &Baseline, stats: TableStats, analysed: f64, model_rows: f64) -> f64 {
    let growth = analysed - baseline.analysed_rows;
    if analysed <= 0.0 && stats.reported == WriteCounts::default() {
        // Statistics that were off at training, or that a restore has yet to build, are no change.
        model_rows
    } else if baseline.was_trained_here() && growth.abs() < (analysed - model_rows).abs() {
        model_rows + growth
    } else {
        analysed
    }
}

/// Returns a single table's current rows, from the best of the model's count, `reltuples` and the number of pages.
fn table_rows(baseline: &Baseline, class: Class, size: RelationSize, model_rows: f64) -> f64 {
    if class.tuples < 0.0 && size.is_empty {
        0.0
    } else if baseline.was_trained_here() && class.tuples == baseline.analysed_rows {
        // ANALYZE has found no other count since training, so the model's is scaled by the growth in pages.
        match baseline.pages {
            0 => model_rows,
            _ if size.is_unknown => model_rows,
            _ if class.tuples > 0.0 => model_rows * (size.tuples / baseline.planned_rows.max(1.0)),
            pages => model_rows * (f64::from(size.pages) / f64::from(pages)),
        }
    } else if class.tuples >= 0.0 && class.has_storage() {
        size.tuples
    } else if class.tuples >= 0.0 {
        class.tuples
    } else {
        // The table was never analysed, so the planner's count is a guess from its pages.
        let is_near = (1.0 / GUESS_ERROR..GUESS_ERROR).contains(&(size.tuples / model_rows));
        let is_assumed = size.pages <= ASSUMED_PAGES && size.tuples > model_rows;
        let is_emptied = baseline.was_trained_here() && size.pages < baseline.pages;
        if size.is_unknown || !class.has_storage() || ((is_near || is_assumed) && !is_emptied) {
            model_rows
        } else {
            size.tuples
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the changed fraction and the added rows of a table that had 1,000 rows.
    fn change(rows: f64, [inserted, updated, deleted]: [f64; 3], is_tree: bool) -> (f64, f64) {
        let writes = Writes {
            inserted,
            updated,
            deleted,
            are_complete: true,
        };
        let change = Change::new(1000.0, rows, writes, is_tree);
        (change.fraction, change.added)
    }

    #[test]
    fn a_change_in_size_counts_where_writes_were_not_counted() {
        assert_eq!(change(1250.0, [0.0; 3], false), (0.25, 250.0));
        assert_eq!(change(500.0, [0.0; 3], false), (0.5, 0.0));
    }

    #[test]
    fn the_pages_that_updates_add_are_not_added_rows() {
        assert_eq!(change(1200.0, [0.0, 250.0, 0.0], false), (0.25, 0.0));
    }

    #[test]
    fn an_inheritance_tree_has_added_rows_before_it_is_analysed() {
        assert_eq!(change(1000.0, [125.0, 0.0, 125.0], true), (0.25, 125.0));
    }
}
