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
use crate::pg::catalog::StatsOverride;
use crate::pg::optimizer::{
    BaseRelPaths, IndexCost, IndexPath, Join, PlannerHooks, RangeTblEntry, Rel, Root, UpperRel,
    key_lookup, recorder, subquery,
};
use crate::settings;

pub struct LearnedPlanner;

impl PlannerHooks for LearnedPlanner {
    /// 1. `get_relation_info_hook`: find the table's model, unless watching has withheld it. If it has
    ///    one, we want step 3.
    fn get_relation_info(root: Root, rel: Rel) -> bool {
        if !settings::is_enabled()
            || (key_lookup::is_key_lookup(root, rel) && !recorder::is_recording())
        {
            return false;
        }
        if overrides::of(root).disables_models {
            return false;
        }
        let found = ServingModel::find(root, rel);
        overrides::report_table(root, rel, found.as_ref().ok());
        let is_served = found.is_ok();
        if !matches!(found, Err(Fallback::NoModel)) {
            query_level::add_table(root, Table::new(root.keep(rel), found));
        }
        is_served
    }

    /// 2. `get_relation_stats_hook`: save PostgreSQL a needless estimate, or give it a column's
    ///    distinct values. Neither is needed to follow a table's rows.
    fn get_relation_stats<'p>(
        root: Root<'p>,
        entry: RangeTblEntry<'p>,
        number: i16,
    ) -> StatsOverride {
        if with_level(root, |level| sizes::skip_default_selectivity(level, entry)) == Some(true) {
            return StatsOverride::Skipped;
        }
        let of_table = || {
            query_level::table_statistics(root, entry, number, |rel, serving| {
                distinct::of_table(root, rel, serving, number)
            })
        };
        let of_subquery =
            || distinct::of_subquery(root, subquery::find_by_rte(root, entry)?, number);
        query_level::is_any_learned()
            .then(|| of_table().or_else(of_subquery))
            .flatten()
            .unwrap_or(StatsOverride::Default)
    }

    /// 3. An index's `amcostestimate`: at the level's first path, estimate every table and write its
    ///    rows. Then cost the index scan with the learned selectivities.
    fn cost_index_scan<'p>(
        root: Root<'p>,
        rel: Rel<'p>,
        scan: IndexPath,
        cost: impl FnOnce() -> IndexCost,
    ) -> IndexCost {
        let correction = with_level(root, |level| {
            let costed = if scan.param_info().is_some() {
                Costed::PerhapsJoins
            } else {
                Costed::NoJoins
            };
            sizes::set_base_rel_sizes(level, costed);
            paths::correct_index_scan(level, rel, scan)
        });
        correction.unwrap_or_default().apply(rel, scan, cost)
    }

    /// 4. `set_rel_pathlist_hook`: estimate every table and write its rows, unless step 3 has. Then
    ///    give this one's paths their rows and the costs of stopping early, and judge a generic plan.
    fn set_rel_pathlist<'p>(root: Root<'p>, rel: Rel<'p>, rel_paths: &mut BaseRelPaths) {
        let reads_learned =
            query_level::is_any_learned() && origins::is_learned_subquery(root, rel);
        if reads_learned || overrides::of(root).has_corrections() {
            query_level::mark_learned(root);
        }
        let are_costs_outdated = with_level(root, |level| {
            sizes::set_base_rel_sizes(level, Costed::PerhapsJoins);
            std::mem::take(&mut level.are_costs_outdated)
        });
        // This takes step 3 again, so the level must be free.
        if are_costs_outdated == Some(true) {
            paths::cost_again(root, rel, rel_paths);
        }
        with_level(root, |level| {
            paths::correct_scans(level, rel, rel_paths.list())
        });
        corrections::report_if_unmodelled(root, rel);
        startup_costs::adjust_scan_paths(root, rel, rel_paths);
        generic_plan::limit_cost(root, rel, rel_paths.list());
    }

    /// 5. `set_join_pathlist_hook`: estimate a join, and write its rows.
    fn set_join_pathlist<'p>(join: Join<'p, '_>) {
        with_level(join.root, |level| joins::correct(level, join));
        startup_costs::adjust_join_paths(join.root, join.joinrel, join.paths());
    }

    /// 6. `create_upper_paths_hook`: estimate groups, and write their rows.
    fn create_upper_paths(upper: UpperRel) {
        if query_level::is_learned(upper.root) {
            with_level(upper.root, |level| upper::correct(level, upper));
        }
    }

    fn fall_back(root: Root) {
        with_level(root, sizes::restore_default_estimates);
    }
}
