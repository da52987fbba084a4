//! What each planner hook does, in the order in which a query meets them.
//!
//! Every table meets steps 1 and 4, and only a table with an index meets step 3. Step 2 comes whenever PostgreSQL
//! wants statistics. A subquery takes steps 1 to 6 before the query level that reads it is sized.
//!
//! [`with_level`] does nothing for a query level without a model, so most steps end there for such a query.

use super::costs::{generic_plan, joins as join_costs, startup, subplans};
use super::query_level::{self, with_level};
use super::table::Table;
use super::{
    corrections::listing, distinct, joins, key_lookup, origins, overrides, paths, sizes, skipping,
    upper,
};
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::StatsOverride;
use crate::pg::optimizer::{
    BaseRelPaths, IndexCost, IndexPath, Join, PlannerHooks, RangeTblEntry, Rel, Root, UpperRel,
    recorder,
};
use crate::settings;

pub struct LearnedPlanner;

impl PlannerHooks for LearnedPlanner {
    /// Step 1: finds the table's model, and adds the table to its query level. Returns whether a model serves it, or a
    /// correction may.
    fn get_relation_info(root: Root, rel: Rel) -> bool {
        let overrides = overrides::of(root);
        if overrides.has_corrections {
            query_level::mark_rows_replaced(root);
        }
        // A key lookup needs no model, unless the planning is recorded in order to be explained.
        if !settings::is_enabled()
            || (key_lookup::is_key_lookup(root, rel) && !recorder::is_recording())
            || overrides.disables_models
        {
            return false;
        }
        let model = ServingModel::find(root, rel);
        overrides::report_table(root, rel, model.as_ref().ok());
        let is_served = model.is_ok();
        // A table whose model cannot serve is added too, so that `monom_explain` can say why.
        if !matches!(model, Err(Fallback::NoModel)) {
            query_level::add_table(root, Table::new(root.with_planner_lifetime(rel), model));
        }
        let has_estimates = is_served || overrides.has_corrections;
        // A child's clauses are copies of its parent's, which have been settled.
        if has_estimates && rel.is_base_or_join() {
            subplans::settle_hashing(root);
        }
        has_estimates
    }

    /// Step 2: usually reads the table's clauses ([`Table::read_early`]), so that PostgreSQL can skip their estimates.
    /// If it does not, step 3 or 4 reads them. Later calls correct a column's `n_distinct`.
    fn get_relation_stats<'p>(
        root: Root<'p>,
        rte: RangeTblEntry<'p>,
        attnum: i16,
    ) -> StatsOverride {
        if with_level(root, |level| skipping::skip_default_selectivity(level, rte)) == Some(true) {
            return StatsOverride::Skipped;
        }
        distinct::stats_override(root, rte, attnum).unwrap_or(StatsOverride::Default)
    }

    /// Step 3: sizes all the level's tables if this is its first path, and then costs the index scan with the learned
    /// selectivities.
    fn cost_index_scan<'p>(
        root: Root<'p>,
        rel: Rel<'p>,
        path: IndexPath,
        amcostestimate: impl FnOnce() -> IndexCost,
    ) -> IndexCost {
        let adjustment = with_level(root, |level| {
            // A parameterised path arrives with a loop count from the outer tables' old rows, so step 4 rebuilds it.
            if sizes::set_base_rel_sizes(level) {
                level.are_costs_outdated = path.param_info().is_some();
            }
            paths::adjust_index_scan(level, rel, path)
        });
        let adjustment = adjustment.unwrap_or_default();
        adjustment.apply(rel, path, amcostestimate)
    }

    /// Step 4: sizes all the level's tables, unless step 3 has. Then sets the rows of this relation's paths, and
    /// adjusts their costs.
    fn set_rel_pathlist<'p>(root: Root<'p>, rel: Rel<'p>, rel_paths: &mut BaseRelPaths) {
        // A level with no model of its own still has rows to set if it reads a learned subquery or has a correction.
        let reads_learned = query_level::any_exists() && origins::is_learned_subquery(root, rel);
        if reads_learned || overrides::of(root).has_corrections {
            query_level::mark_rows_replaced(root);
        }
        let are_costs_outdated = with_level(root, |level| {
            sizes::set_base_rel_sizes(level) || std::mem::take(&mut level.are_costs_outdated)
        });
        // Rebuilding paths takes step 3 again, so the level must not be borrowed.
        if are_costs_outdated == Some(true) {
            paths::rebuild_parameterised(root, rel, rel_paths);
        }
        with_level(root, |level| paths::set_scan_rows(level, rel, rel_paths));
        startup::adjust_scan_paths(root, rel, rel_paths);
        if root.is_plain_table(rel) && query_level::has_replaced_rows(root) {
            rel_paths.drop_dominated_partial_paths();
        }
        generic_plan::limit_cost(root, rel, rel_paths.list());
    }

    /// Step 5: sets the rows of a join and of its paths, and adjusts their costs.
    fn set_join_pathlist(join: Join) {
        with_level(join.root, |level| {
            let is_replaced = joins::set_rows(level, join);
            if is_replaced {
                join_costs::rebuild_if_miscosted(level, join);
            }
            startup::adjust_join_paths(level, join.joinrel, join.paths());
            if is_replaced {
                join_costs::save_paths(level, join);
            }
        });
    }

    /// Step 6: sets the rows of GROUP BY, DISTINCT, a window or the level's result. At last lists the level's estimates.
    fn create_upper_paths(upper: UpperRel) {
        let (root, overrides) = (upper.root, overrides::of(upper.root));
        if overrides.has_corrections {
            query_level::mark_rows_replaced(root);
        }
        if query_level::has_replaced_rows(root) {
            with_level(root, |level| upper::set_rows(level, upper));
        }
        if upper.is_final {
            if overrides.lists_estimates {
                listing::list_estimates(upper);
            }
            overrides::finish_query_level(root);
        }
    }

    fn keeps_custom_plans() -> bool {
        settings::is_enabled()
    }

    fn fall_back(root: Root) {
        with_level(root, skipping::restore_default_estimates);
    }
}
