//! What each of the planner's hooks does, in the order in which a query meets them.
//!
//! Every table meets steps 1 and 4. Only a table with an index meets step 3, and step 2 comes whenever
//! PostgreSQL wants statistics. A subquery takes all the steps before the level that reads it.

use super::query_level::with_level;
use super::sizes::Costed;
use super::table::Table;
use super::{
    corrections, distinct, generic_plan, joins, origins, overrides, paths, query_level, sizes,
    startup_costs, upper,
};
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::distinct::Statistics;
use crate::pg::optimizer::hooks::Planner;
use crate::pg::optimizer::join::Join;
use crate::pg::optimizer::path::{IndexCost, IndexScan};
use crate::pg::optimizer::recorder;
use crate::pg::optimizer::rel::Rel;
use crate::pg::optimizer::root::{EntryId, Root};
use crate::pg::optimizer::upper::UpperRel;
use crate::settings;

pub struct LearnedPlanner;

impl Planner for LearnedPlanner {
    /// 1. `get_relation_info_hook`: find the table's model, unless watching has withheld it. If it has
    ///    one, we want step 3.
    fn table_added(root: Root, rel: Rel) -> bool {
        if !settings::is_enabled() || (root.is_key_lookup(rel) && !recorder::is_observing()) {
            return false;
        }
        if overrides::of(root).is_withheld {
            return false;
        }
        let found = ServingModel::find(root, rel);
        overrides::report_table(root, rel, found.as_ref().ok());
        let is_served = found.is_ok();
        if !matches!(found, Err(Fallback::NoModel)) {
            query_level::add_table(root, Table::new(rel, found));
        }
        is_served
    }

    /// 2. `get_relation_stats_hook`: save PostgreSQL a needless estimate, or give it a column's
    ///    distinct values. Neither is needed to follow a table's rows.
    fn statistics_wanted(root: Root, entry: EntryId, number: i16) -> Statistics {
        if with_level(root, |level| sizes::spare_postgres(level, entry)) == Some(true) {
            return Statistics::Needless;
        }
        let of_table = || {
            query_level::table_statistics(root, entry, number, |rel, serving| {
                distinct::of_table(root, rel, serving, number)
            })
        };
        let of_subquery = || distinct::of_subquery(root, root.subquery_with_entry(entry)?, number);
        query_level::is_any_learned()
            .then(|| of_table().or_else(of_subquery))
            .flatten()
            .unwrap_or(Statistics::Usual)
    }

    /// 3. An index's `amcostestimate`: at the level's first path, estimate every table and write its
    ///    rows. Then cost the index scan with the learned selectivities.
    fn cost_index_scan(root: Root, scan: IndexScan, cost: impl FnOnce() -> IndexCost) -> IndexCost {
        let correction = with_level(root, |level| {
            let costed = if scan.parameterisation().is_some() {
                Costed::PerhapsJoins
            } else {
                Costed::NoJoins
            };
            sizes::write_all(level, costed);
            paths::correct_index_scan(level, scan)
        });
        correction.unwrap_or_default().apply(scan, cost)
    }

    /// 4. `set_rel_pathlist_hook`: estimate every table and write its rows, unless step 3 has. Then
    ///    give this one's paths their rows and the costs of stopping early, and judge a generic plan.
    fn scan_paths_built(root: Root, rel: Rel) {
        let reads_learned =
            query_level::is_any_learned() && origins::is_learned_subquery(root, rel);
        if reads_learned || overrides::of(root).has_factors() {
            query_level::add_learned(root);
        }
        let are_costs_outdated = with_level(root, |level| {
            sizes::write_all(level, Costed::PerhapsJoins);
            std::mem::take(&mut level.are_costs_outdated)
        });
        // This takes step 3 again, so the level must be free.
        if are_costs_outdated == Some(true) {
            paths::cost_again(root, rel);
        }
        with_level(root, |level| paths::correct_scans(level, rel));
        corrections::list(root, rel);
        startup_costs::charge_scans(root, rel);
        generic_plan::judge(root, rel);
    }

    /// 5. `set_join_pathlist_hook`: estimate a join, and write its rows.
    fn join_paths_built(join: Join) {
        with_level(join.root, |level| joins::correct(level, join));
        startup_costs::charge_join(join.root, join.result);
    }

    /// 6. `create_upper_paths_hook`: estimate groups, and write their rows.
    fn upper_paths_built(upper: UpperRel) {
        if query_level::is_learned(upper.root) {
            with_level(upper.root, |level| upper::correct(level, upper));
        }
    }

    fn abandon(root: Root) {
        with_level(root, sizes::give_back);
    }
}
