//! Giving the paths of tables and subqueries the rows and costs that follow from the estimates.

use super::joins;
use super::query_level::QueryLevel;
use crate::estimate::paths::index_quals;
use crate::pg::optimizer::{
    BaseRelPaths, IndexCost, IndexPath, ParamPathInfo, Pathlist, QualSelectivity, Rel, Root,
    subquery,
};

/// How an index scan's cost is to differ from PostgreSQL's. The default changes nothing.
#[derive(Default)]
pub struct IndexAdjustment<'h> {
    quals: Vec<QualSelectivity<'h>>,
    /// For a parameterised scan: the matches that the learned join finds, divided by those that PostgreSQL expects.
    join_factor: Option<f64>,
}

impl IndexAdjustment<'_> {
    /// Runs the access method's cost function with the learned selectivities in place of PostgreSQL's.
    pub fn apply(self, rel: Rel, path: IndexPath, cost: impl FnOnce() -> IndexCost) -> IndexCost {
        let mut cost = path.with_selectivities(&self.quals, cost);
        if let Some(factor) = self.join_factor {
            cost.scale(factor, rel.tuples());
        }
        cost
    }
}

/// Sets the rows of an index scan that is about to be costed, and returns the selectivities to cost it by.
pub fn adjust_index_scan<'h>(
    level: &mut QueryLevel,
    rel: Rel,
    path: IndexPath<'h>,
) -> IndexAdjustment<'h> {
    let Some(estimate) = level.estimated(rel) else {
        return IndexAdjustment::default();
    };
    let quals = index_quals::qual_selectivities(estimate, path);
    let join_factor = path.param_info().and_then(|param_info| {
        let factor = set_parameterised_rows(level, rel, param_info)?;
        // The factor is for all the join clauses together, so the index must apply them all.
        let is_indexed = param_info.clauses().all(|clause| path.has_clause(clause));
        is_indexed.then_some(factor)
    });
    path.update_rows();
    IndexAdjustment { quals, join_factor }
}

/// Sets a table's rows for each outer row: its own rows, times the selectivity of the join clauses. That is learned
/// if the join is, and otherwise PostgreSQL's. Returns [`IndexAdjustment::join_factor`] if the join is learned.
fn set_parameterised_rows(level: &mut QueryLevel, rel: Rel, info: ParamPathInfo) -> Option<f64> {
    let root = level.root;
    let default = root.selectivity(info.clauses(), Some(rel));
    let learned = joins::estimates(level).probe_selectivity(root, rel, info);
    let selectivity = learned.map_or(default, |learned| learned.filtered);
    info.set_rows(level.rows(rel) * selectivity.min(1.0));
    Some(learned?.unfiltered / default).filter(|factor| factor.is_finite())
}

/// Rebuilds the parameterised index paths of the level's first table, which were costed by the outer tables' old rows.
/// No hook comes between PostgreSQL's sizing and those paths.
pub fn rebuild_parameterised(root: Root, rel: Rel, paths: &mut BaseRelPaths) {
    if root.is_plain_table(rel) && !rel.is_dummy() && rel.param_path_infos().next().is_some() {
        paths.rebuild_parameterised_index_paths();
    }
}

/// Sets the rows of a base relation's paths, if we have replaced the relation's own.
pub fn set_scan_rows(level: &mut QueryLevel, rel: Rel, paths: Pathlist) {
    let root = level.root;
    let is_replaced = level.estimated(rel).is_some() || level.size(rel).is_some();
    // An Append adds up its children's rows by itself.
    if !is_replaced || root.is_parent_table(rel) || subquery::is_union_all(root, rel) {
        return;
    }
    if !subquery::is_subquery(root, rel) {
        for param_info in rel.param_path_infos() {
            set_parameterised_rows(level, rel, param_info);
        }
    }
    paths.update_rows();
    if level.estimated(rel).is_some() {
        unround_if_child(level, rel, paths);
    }
}

/// Gives a child table's paths unrounded rows, since a hundred nearly empty children would otherwise add up to a
/// hundred rows. If the parent has less than the one row that the planner requires, they are scaled up to that.
fn unround_if_child(level: &mut QueryLevel, rel: Rel, paths: Pathlist) {
    let parent = level.root.topmost_table(rel).filter(|&top| top != rel);
    if let Some(parent) = parent.and_then(|parent| level.size(parent)) {
        paths.set_fractional_rows(if parent.rows > 0.0 {
            level.rows(rel) / parent.rows.min(1.0)
        } else {
            1.0 / f64::from(parent.scans)
        });
        level.has_fractional_paths = true;
    }
}
