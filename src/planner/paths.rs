//! Giving the paths of tables and subqueries the rows and costs that follow from the estimates.

use super::joins;
use super::query_level::QueryLevel;
use crate::estimate::joins::ProbedKey;
use crate::estimate::paths::index_quals::{self, IndexSelectivities};
use crate::pg::optimizer::{
    BaseRelPaths, IndexCost, IndexPath, ParamPathInfo, Pathlist, QualSelectivity, Rel,
    RestrictInfo, Root, subquery,
};

/// How an index scan's cost is to differ from PostgreSQL's. The default changes nothing.
#[derive(Default)]
pub struct IndexAdjustment<'h> {
    quals: Vec<QualSelectivity<'h>>,
    /// Multiplies the selectivity, for what no qual's can carry: a join's matches, a predicate's rows and corrections.
    factor: Option<f64>,
    /// The index finds at least the rows that the scan returns.
    min_rows: f64,
}

impl IndexAdjustment<'_> {
    /// Runs the access method's cost function with the learned selectivities in place of PostgreSQL's.
    pub fn apply(self, rel: Rel, path: IndexPath, cost: impl FnOnce() -> IndexCost) -> IndexCost {
        let (mut cost, tuples) = (
            path.with_selectivities(&self.quals, cost),
            rel.tuples().max(1.0),
        );
        let selectivity =
            (cost.selectivity * self.factor.unwrap_or(1.0)).max(self.min_rows / tuples);
        if selectivity != cost.selectivity {
            cost.set_selectivity(selectivity, path.scanned_index(), tuples);
        }
        cost
    }
}

/// Sets the rows of an index scan that is about to be costed, and returns how its cost is to follow.
pub fn adjust_index_scan<'p, 'h>(
    level: &mut QueryLevel<'p>,
    rel: Rel,
    path: IndexPath<'h>,
) -> IndexAdjustment<'h> {
    let root = level.root;
    let learned = level
        .estimated(rel)
        .map(|table| index_quals::selectivities(root, table, path));
    let IndexSelectivities { quals, mut factor } = learned.unwrap_or_default();
    let (mut is_replaced, mut of_join) = (level.size(rel).is_some(), 1.0);
    if let Some(info) = path.param_info() {
        let probe = set_parameterised_rows(level, rel, info);
        if let Some(key) = probe
            .key
            .filter(|key| key.clauses.iter().all(|&it| path.has_clause(it)))
        {
            factor *= key.factor;
        }
        // Otherwise the error may be in a clause that the index does not apply.
        if info.clauses().all(|clause| path.has_clause(clause)) {
            of_join = probe.correction;
        }
        is_replaced |= probe.correction != 1.0;
    }
    path.update_rows();
    // A join's rows and its index's are often raised for the same error, so only the larger of the two factors counts.
    factor *= of_join.max(of_join.min(1.0) * level.corrections.of_index_scan(root, rel, path));
    IndexAdjustment {
        quals,
        factor: Some(factor),
        min_rows: if is_replaced && !is_for_arm_of_or(rel, path) {
            path.path().rows()
        } else {
            0.0
        },
    }
}

/// Whether an index path finds only the rows of one arm of an OR, for a bitmap that combines it with others.
fn is_for_arm_of_or(rel: Rel, path: IndexPath) -> bool {
    let of_joins = || {
        path.param_info()
            .into_iter()
            .flat_map(ParamPathInfo::clauses)
    };
    let is_required = |clause: RestrictInfo| {
        clause.equivalence_class().is_some() && !clause.relids().is_subset(&rel.relids())
            || rel
                .clauses()
                .chain(of_joins())
                .any(|required| required == clause)
    };
    !path.scanned_index().is_usable()
        || !path
            .clauses()
            .all(|clause| is_required(clause.restrict_info()))
}

/// What changed the rows of a parameterised scan.
struct Probe<'p> {
    key: Option<ProbedKey<'p>>,
    correction: f64,
}

/// Sets a table's rows for each outer row: its own rows, times the selectivity of the join clauses. That is learned
/// if the join is, and otherwise PostgreSQL's.
fn set_parameterised_rows<'a, 'p: 'a>(
    level: &mut QueryLevel<'p>,
    rel: Rel,
    info: ParamPathInfo<'a>,
) -> Probe<'a> {
    let root = level.root;
    let correction = level
        .corrections
        .of_probe(root, rel, &info.required_outer());
    let learned = joins::estimates(level).probe_selectivity(root, rel, info);
    if level.size(rel).is_some() || correction != 1.0 {
        let default = || root.selectivity(info.clauses(), Some(rel));
        let selectivity = learned
            .as_ref()
            .map_or_else(default, |learned| learned.selectivity);
        info.set_rows(level.rows(rel) * (selectivity * correction).min(1.0));
    }
    let key = learned.map(|learned| learned.key);
    Probe { key, correction }
}

/// Rebuilds the parameterised index paths of the level's first table, which were costed by the outer tables' old rows.
/// No hook comes between PostgreSQL's sizing and those paths.
pub fn rebuild_parameterised(root: Root, rel: Rel, paths: &mut BaseRelPaths) {
    if root.is_plain_table(rel) && !rel.is_dummy() && rel.param_path_infos().next().is_some() {
        paths.rebuild_parameterised_index_paths();
    }
}

/// Sets the rows of a base relation's paths, if we have replaced the relation's own.
pub fn set_scan_rows(level: &mut QueryLevel, rel: Rel, rel_paths: &mut BaseRelPaths) {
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
    if rel.has_indexes() {
        rel_paths.recost_combined_bitmaps();
    }
    let paths = rel_paths.list();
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
