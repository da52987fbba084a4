//! Giving the paths of tables and subqueries the rows and costs that follow from the estimates.

use super::joins;
use super::query_level::QueryLevel;
use crate::estimate::paths::index_quals;
use crate::pg::optimizer::{
    BaseRelPaths, IndexCost, IndexPath, ParamPathInfo, Pathlist, QualSelectivity, Rel,
    RestrictInfo, Root, subquery,
};

/// How an index scan's cost is to differ from PostgreSQL's.
#[derive(Default)]
pub struct IndexCorrection<'h> {
    quals: Vec<QualSelectivity<'h>>,
    /// How many times more rows a learned join finds than PostgreSQL expects.
    join_factor: Option<f64>,
}

pub fn correct_index_scan<'h>(
    level: &mut QueryLevel,
    rel: Rel,
    scan: IndexPath<'h>,
) -> IndexCorrection<'h> {
    let Some(quals) = level
        .estimate(rel)
        .map(|estimate| index_quals::qual_selectivities(estimate, scan))
    else {
        return IndexCorrection::default();
    };
    let is_indexed = |clause: RestrictInfo| {
        scan.clauses()
            .any(|indexed| indexed.restrict_info() == clause)
    };
    let join_factor = scan.param_info().and_then(|parameterisation| {
        correct_parameterisation(level, rel, parameterisation)
            .filter(|_| parameterisation.clauses().all(is_indexed))
    });
    scan.update_rows();
    IndexCorrection { quals, join_factor }
}

impl IndexCorrection<'_> {
    pub fn apply(self, rel: Rel, scan: IndexPath, cost: impl FnOnce() -> IndexCost) -> IndexCost {
        let mut cost = scan.with_selectivities(&self.quals, cost);
        if let Some(factor) = self.join_factor {
            cost.scale(factor, rel.tuples());
        }
        cost
    }
}

/// Sets the rows that the table gives for each row of some others. If the join is learned, gives how
/// many times PostgreSQL's figure the matches are.
fn correct_parameterisation(
    level: &mut QueryLevel,
    rel: Rel,
    parameterisation: ParamPathInfo,
) -> Option<f64> {
    let root = level.root;
    let selectivity = root.selectivity(parameterisation.clauses(), Some(rel));
    let matches = joins::estimates(level).probe_selectivity(root, rel, parameterisation);
    parameterisation.set_rows(
        level.rows(rel)
            * matches
                .map_or(selectivity, |matches| matches.filtered)
                .min(1.0),
    );
    Some(matches?.unfiltered / selectivity).filter(|factor| factor.is_finite())
}

/// A repeated index scan is costed by the rows of the tables that it is run for. No hook comes between
/// PostgreSQL's sizes and the first table's paths, so those are built again once the rows are ours.
pub fn cost_again(root: Root, rel: Rel, paths: &mut BaseRelPaths) {
    let is_plain = root
        .table(rel)
        .is_some_and(|table| !table.is_parent && !table.is_foreign && !table.is_sampled);
    if is_plain && !rel.is_dummy() && rel.param_path_infos().next().is_some() {
        paths.rebuild_parameterised_index_paths();
    }
}

pub fn correct_scans(level: &mut QueryLevel, rel: Rel, paths: Pathlist) {
    let root = level.root;
    let is_ours = level.estimate(rel).is_some() || level.written(rel).is_some();
    // A parent's paths add up their children's rows by themselves.
    let is_parent =
        root.table(rel).is_some_and(|table| table.is_parent) || subquery::is_union_all(root, rel);
    if !is_ours || is_parent {
        return;
    }
    if !subquery::is_subquery(root, rel) {
        for parameterisation in rel.param_path_infos() {
            correct_parameterisation(level, rel, parameterisation);
        }
    }
    paths.update_rows();
    if level.estimate(rel).is_some() {
        unround_child(level, rel, paths);
    }
}

/// Gives a child's paths its rows unrounded, or a hundred children would add up to a hundred rows.
/// Together they still have the one row that the planner requires.
fn unround_child(level: &mut QueryLevel, rel: Rel, paths: Pathlist) {
    let tables_above = level
        .root
        .ancestors(rel)
        .skip(1)
        .take_while(|&parent| level.root.table(parent).is_some());
    if let Some(whole) = tables_above.last().and_then(|top| level.written(top)) {
        paths.set_fractional_rows(if whole.rows > 0.0 {
            level.rows(rel) / whole.rows.min(1.0)
        } else {
            1.0 / f64::from(whole.scans)
        });
        level.has_fractional_paths = true;
    }
}
