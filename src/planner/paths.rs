//! Giving the paths of tables and subqueries the rows and costs that follow from the estimates.

use super::joins;
use super::query_level::QueryLevel;
use crate::estimate::paths::index_quals;
use crate::pg::optimizer::path::{IndexCost, IndexScan, Parameterisation, QualSelectivity};
use crate::pg::optimizer::rel::{Clause, Rel};
use crate::pg::optimizer::root::Root;

/// How an index scan's cost is to differ from PostgreSQL's.
#[derive(Default)]
pub struct IndexCorrection {
    quals: Vec<QualSelectivity>,
    /// How many times more rows a learned join finds than PostgreSQL expects.
    join_factor: Option<f64>,
}

pub fn correct_index_scan(level: &mut QueryLevel, scan: IndexScan) -> IndexCorrection {
    let Some(quals) = level
        .estimate(scan.rel())
        .map(|estimate| index_quals::qual_selectivities(estimate, scan))
    else {
        return IndexCorrection::default();
    };
    let is_indexed = |clause: Clause| scan.clauses().any(|indexed| indexed.source() == clause);
    let join_factor = scan.parameterisation().and_then(|parameterisation| {
        correct_parameterisation(level, scan.rel(), parameterisation)
            .filter(|_| parameterisation.clauses().all(is_indexed))
    });
    scan.update_rows();
    IndexCorrection { quals, join_factor }
}

impl IndexCorrection {
    pub fn apply(self, scan: IndexScan, cost: impl FnOnce() -> IndexCost) -> IndexCost {
        let mut cost = scan.with_selectivities(&self.quals, cost);
        if let Some(factor) = self.join_factor {
            cost.scale(factor, scan.rel().tuples());
        }
        cost
    }
}

/// Sets the rows that the table gives for each row of some others. If the join is learned, gives how
/// many times PostgreSQL's figure the matches are.
fn correct_parameterisation(
    level: &mut QueryLevel,
    rel: Rel,
    parameterisation: Parameterisation,
) -> Option<f64> {
    let root = level.root;
    let selectivity = root.selectivity(parameterisation.clauses(), Some(rel));
    let matches = joins::estimates(level).matches(root, rel, parameterisation);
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
pub fn cost_again(root: Root, rel: Rel) {
    let is_plain = root
        .table(rel)
        .is_some_and(|table| !table.is_parent && !table.is_foreign && !table.is_sampled);
    if is_plain && !rel.is_dummy() && rel.parameterisations().next().is_some() {
        rel.rebuild_parameterised_paths(root);
    }
}

pub fn correct_scans(level: &mut QueryLevel, rel: Rel) {
    let root = level.root;
    let is_ours = level.estimate(rel).is_some() || level.written(rel).is_some();
    // A parent's paths add up their children's rows by themselves.
    let is_parent = root.table(rel).is_some_and(|table| table.is_parent) || root.is_union_all(rel);
    if !is_ours || is_parent {
        return;
    }
    if !root.is_subquery(rel) {
        for parameterisation in rel.parameterisations() {
            correct_parameterisation(level, rel, parameterisation);
        }
    }
    rel.update_paths();
    if level.estimate(rel).is_some() {
        unround_child(level, rel);
    }
}

/// Gives a child's paths its rows unrounded, or a hundred children would add up to a hundred rows.
/// Together they still have the one row that the planner requires.
fn unround_child(level: &mut QueryLevel, rel: Rel) {
    let tables_above = level
        .root
        .lineage(rel)
        .skip(1)
        .take_while(|&parent| level.root.table(parent).is_some());
    if let Some(whole) = tables_above.last().and_then(|top| level.written(top)) {
        rel.set_path_rows(if whole.rows > 0.0 {
            level.rows(rel) / whole.rows.min(1.0)
        } else {
            1.0 / f64::from(whole.scans)
        });
        level.has_fractional_paths = true;
    }
}
