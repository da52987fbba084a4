//! Costing GROUP BY and DISTINCT again, for another number of groups.
//!
//! A path that sorts has an order, and so is never dropped for one that hashes. Only hashing may have to be added.

use std::ptr::{null, null_mut};

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, AggSplit, AggStrategy, NodeTag, UpperRelationKind};

use super::grouping::UpperStage;
use super::path::Path;
use super::rows::clamp_row_est;
use super::upper::UpperRel;
use crate::pg::base::ffi;
use crate::pg::base::list::list_of;

impl<'h> UpperRel<'_, 'h> {
    /// Costs the paths of a plain GROUP BY or of DISTINCT for this many groups, and adds those that hash. Grouping sets
    /// and groupings by partition keep their costs. No path is freed, and the new ones have PostgreSQL's rows.
    pub fn recost_for_groups(self, groups: f64) {
        let (groups, keys) = (clamp_row_est(groups), self.keys());
        if keys.is_null() || !self.root.query().groupingSets.is_null() {
            return;
        }
        let (root, output) = (self.root.raw(), self.output.raw());
        // SAFETY: each call passes what the planner passes in `add_paths_to_grouping_rel` and
        // `create_final_distinct_paths`. The planner picks the cheapest path after the hook.
        unsafe {
            let input = self.input.get().cheapest_total_path;
            let mut paths: Vec<_> = self.paths().complete().map(Path::raw).collect();
            let hashed = |input, target, split, having, costs| {
                let strategy = AggStrategy::AGG_HASHED;
                pg_sys::create_agg_path(
                    root, output, input, target, strategy, split, keys, having, costs, groups,
                )
                .cast()
            };
            match self.grouping.as_ref() {
                None => {
                    for path in &mut paths {
                        *path = self.recosted(*path, groups, null(), null());
                    }
                    if pg_sys::enable_hashagg
                        && !self.root.query().hasDistinctOn
                        && pg_sys::grouping_is_hashable(keys)
                    {
                        let (target, split) = ((*input).pathtarget, AggSplit::AGGSPLIT_SIMPLE);
                        paths.push(hashed(input, target, split, null_mut(), null()));
                    }
                }
                Some(extra) => {
                    let mut costs = pg_sys::AggClauseCosts::default();
                    let split = AggSplit::AGGSPLIT_SIMPLE;
                    pg_guard_ffi_boundary(|| ffi::get_agg_clause_costs(root, split, &mut costs));
                    for path in &mut paths {
                        *path = self.recosted(*path, groups, &costs, &extra.agg_final_costs);
                    }
                    let (target, having) = ((*output).reltarget, extra.havingQual.cast());
                    if extra.flags & pg_sys::GROUPING_CAN_USE_HASH as i32 != 0 {
                        paths.push(hashed(input, target, split, having, &costs));
                        let (split, costs) =
                            (AggSplit::AGGSPLIT_FINAL_DESERIAL, &extra.agg_final_costs);
                        let gathered = self.gathered_partial_groups(groups, extra);
                        paths.extend(
                            gathered.map(|input| hashed(input, target, split, having, costs)),
                        );
                    }
                }
            }
            paths.sort_by(|&left, &right| (*left).total_cost.total_cmp(&(*right).total_cost));
            (*output).pathlist = list_of(paths);
        }
    }

    /// Returns the stage's `SortGroupClause`s.
    fn keys(self) -> *mut pg_sys::List {
        #[cfg(feature = "pg15")]
        let (group, distinct) = (
            self.root.query().groupClause,
            self.root.query().distinctClause,
        );
        #[cfg(not(feature = "pg15"))]
        let (group, distinct) = (
            self.root.get().processed_groupClause,
            self.root.get().processed_distinctClause,
        );
        match self.stage {
            UpperStage::Grouping => group,
            UpperStage::Distinct => distinct,
            UpperStage::Window | UpperStage::Other => null_mut(),
        }
    }

    /// Returns a new path like a grouping's own, or else `path` itself.
    ///
    /// # Safety
    /// `path` must be one of this relation's. The costs are those of its aggregates, or null if it has none.
    unsafe fn recosted(
        self,
        path: *mut pg_sys::Path,
        groups: f64,
        simple_costs: *const pg_sys::AggClauseCosts,
        final_costs: *const pg_sys::AggClauseCosts,
    ) -> *mut pg_sys::Path {
        let (root, output) = (self.root.raw(), self.output.raw());
        // SAFETY: each cast follows the tag, and the new path has the old one's arguments.
        unsafe {
            match (*path).type_ {
                NodeTag::T_AggPath => {
                    let old = &*path.cast::<pg_sys::AggPath>();
                    let costs = match old.aggsplit {
                        AggSplit::AGGSPLIT_SIMPLE => simple_costs,
                        _ => final_costs,
                    };
                    pg_sys::create_agg_path(
                        root,
                        output,
                        old.subpath,
                        old.path.pathtarget,
                        old.aggstrategy,
                        old.aggsplit,
                        old.groupClause,
                        old.qual,
                        costs,
                        groups,
                    )
                    .cast()
                }
                NodeTag::T_GroupPath => {
                    let old = &*path.cast::<pg_sys::GroupPath>();
                    pg_sys::create_group_path(
                        root,
                        output,
                        old.subpath,
                        old.groupClause,
                        old.qual,
                        groups,
                    )
                    .cast()
                }
                _ => path,
            }
        }
    }

    /// Returns a Gather of the groups that each process hashes, if the input can be read in parallel.
    fn gathered_partial_groups(
        self,
        groups: f64,
        extra: &pg_sys::GroupPathExtraData,
    ) -> Option<*mut pg_sys::Path> {
        let (root, output) = (self.root.raw(), self.output.get());
        // SAFETY: the planner sets the partial costs once it has made the partially grouped relation. The input's
        // partial paths are in order of cost.
        unsafe {
            let input = Path::list(self.input.get().partial_pathlist).next()?;
            if !extra.partial_costs_set || !output.consider_parallel {
                return None;
            }
            let partial = pg_sys::fetch_upper_rel(
                root,
                UpperRelationKind::UPPERREL_PARTIAL_GROUP_AGG,
                output.relids,
            );
            let (target, groups) = ((*partial).reltarget, groups.min(input.rows()));
            let (strategy, split) = (AggStrategy::AGG_HASHED, AggSplit::AGGSPLIT_INITIAL_SERIAL);
            let hashed = pg_sys::create_agg_path(
                root,
                partial,
                input.raw(),
                target,
                strategy,
                split,
                self.keys(),
                null_mut(),
                &extra.agg_partial_costs,
                groups,
            );
            let mut rows = groups * f64::from(input.get().parallel_workers);
            Some(
                pg_sys::create_gather_path(
                    root,
                    partial,
                    hashed.cast(),
                    target,
                    null_mut(),
                    &mut rows,
                )
                .cast(),
            )
        }
    }
}
