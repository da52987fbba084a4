//! What each of the planner's hooks does, in the order in which a query meets them.

use super::level::{self, with_level};
use super::table::Table;
use super::{paths, sizes};
use crate::estimate::left_out;
use crate::estimate::serving::ServingModel;
use crate::pg::hooks::Planner;
use crate::pg::join::Join;
use crate::pg::path::{IndexCost, IndexScan};
use crate::pg::rel::Rel;
use crate::pg::root::{EntryId, Root};
use crate::settings;

pub struct LearnedPlanner;

impl Planner for LearnedPlanner {
    /// 1. Find the table's model.
    fn table_added(root: Root, rel: Rel) -> bool {
        if !settings::is_enabled() {
            return false;
        }
        let found = ServingModel::find(root, rel);
        let is_served = found.is_ok();
        if !matches!(found, Err(left_out::NO_MODEL)) {
            level::add_table(root, Table::new(rel, found));
        }
        is_served
    }

    /// 2. Read its clauses, and spare PostgreSQL the work of estimating those that are learned.
    fn statistics_wanted(root: Root, entry: EntryId) -> bool {
        with_level(root, |level| sizes::spare_postgres(level, entry)) == Some(true)
    }

    /// 3. At the level's first path, estimate every table and write its rows. Then cost the index.
    fn cost_index_scan(root: Root, scan: IndexScan, cost: impl FnOnce() -> IndexCost) -> IndexCost {
        let correction = with_level(root, |level| {
            sizes::write_all(level, scan.parameterisation().is_some());
            paths::correct_index_scan(level, scan)
        });
        correction.unwrap_or_default().apply(scan, cost)
    }

    /// 4. Give the table's paths their rows.
    fn scan_paths_built(root: Root, rel: Rel) {
        let are_costs_outdated = with_level(root, |level| {
            sizes::write_all(level, true);
            std::mem::take(&mut level.were_sizes_late)
        });
        // This costs index scans again, so the level must be free.
        if are_costs_outdated == Some(true) {
            paths::cost_again(root, rel);
        }
        with_level(root, |level| paths::correct_scans(level, rel));
    }

    /// 5. Estimate a join, and write its rows.
    fn join_paths_built(join: Join) {
        with_level(join.root, |level| paths::correct_join(level, join));
    }

    fn abandon(root: Root) {
        with_level(root, sizes::give_back);
    }
}
