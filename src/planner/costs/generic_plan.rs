//! Judging whether one generic plan can serve all the values of a statement's parameters.
//!
//! If it cannot, the statement goes on getting custom plans, as in its first five executions. So a wrong "no" costs a
//! planning for each execution, and a wrong "yes" leaves the choice to PostgreSQL.

use super::plan_cache::{expire_with_transaction, refuse_above};
use crate::estimate::clause::{param_equality, policy_values};
use crate::estimate::paths::row_range::RowRange;
use crate::estimate::scan::{Scan, ScanEstimate};
use crate::pg::nodes::{Expr, ExprKind, Var};
use crate::pg::optimizer::{
    Index, IndexPath, Path, Pathlist, Rel, RestrictInfo, Root, initplan, plan_source,
};
use crate::planner::query_level::{QueryLevel, with_level};

/// Rows or costs within this factor of each other are assumed to lead to the same plan.
const SIMILAR_FACTOR: f64 = 4.0;
/// The most rows that count as a lookup by key.
const MAX_LOOKUP_ROWS: f64 = 100.0;
/// Up to this selectivity, an index scan is never far behind a sequential scan.
const MAX_INDEX_SELECTIVITY: f64 = 0.05;
/// A plan that costs no more than this takes about as long to make as to run.
const TRIVIAL_COST: f64 = 50.0;
/// The elements that PostgreSQL assumes for an array that it cannot see.
const DEFAULT_ARRAY_LENGTH: f64 = 10.0;
/// The ceiling of a generic plan that is refused whatever it costs.
const REFUSED: f64 = 0.0;

/// If a plan is being made that may be cached, sets the limits that this table puts on its use.
pub fn limit_cost<'p>(root: Root<'p>, rel: Rel<'p>, paths: Pathlist) {
    if !root.lacks_bound_params() {
        return;
    }
    with_level(root, |level| {
        if let Some(ceiling) = cost_ceiling(level, rel, paths) {
            refuse_above(root, ceiling);
        }
        if is_for_one_tenant(level, rel, paths) {
            expire_with_transaction(root);
        }
    });
}

/// Whether the table was estimated with the values of a row security policy, and others could make the plan slow. They
/// cannot if all tables are small, or if an index finds few rows whatever the tenant.
fn is_for_one_tenant<'p>(level: &QueryLevel<'p>, rel: Rel<'p>, paths: Pathlist) -> bool {
    let (root, Some(table)) = (level.root, level.estimated(rel)) else {
        return false;
    };
    let has_values = |clause: &RestrictInfo<'p>| policy_values::are_in(root, clause.expression());
    let policies = Vec::from_iter(table.scan.learned_clauses().filter(has_values));
    let is_lookup = |path: Path| {
        IndexPath::of_plain_or_bitmap(path).is_some_and(|index| {
            let is_for_any_tenant = !policies.iter().any(|&policy| index.enforces(policy));
            index.finds_one_row()
                || (is_for_any_tenant && path.total_cost() <= SIMILAR_FACTOR * TRIVIAL_COST)
        })
    };
    !policies.is_empty()
        && !root.is_parent_table(rel)
        && (root.parent().is_some() || !are_all_tables_small(root))
        && !paths.cheapest().is_some_and(is_lookup)
}

fn are_all_tables_small(root: Root) -> bool {
    root.rels().map(Rel::seq_scan_cost).sum::<f64>() <= TRIVIAL_COST
}

/// Returns the most that the generic plan may cost, or `None` if the plan suits this table whatever the values.
fn cost_ceiling<'p>(level: &QueryLevel<'p>, rel: Rel<'p>, paths: Pathlist) -> Option<f64> {
    let (root, table) = (level.root, level.estimated(rel)?);
    let scan = &*table.scan;
    // A custom plan would know more about a clause that reads both a parameter and a learned column.
    let needs_values = |clause: &RestrictInfo<'p>| {
        let attnums = || clause.expression().attnums_of(rel.rti());
        (initplan::reads_extern_param(root, clause.expression())
            || policy_values::are_in(root, clause.expression()))
            && scan.serving.layout.columns_reading(&attnums()) != 0
    };
    let param_clauses: Vec<_> = scan.fallback_clauses().filter(needs_values).collect();
    if param_clauses.is_empty() || !plan_source::is_mode_auto() || !has_choice_of_plans(root, rel) {
        return None;
    }
    let cheapest = paths.cheapest()?;
    // A custom plan knows no more about the row that a unique key finds, unless a learned join tells what it joins.
    let is_by_key = IndexPath::of_plain_or_bitmap(cheapest).is_some_and(IndexPath::finds_one_row);
    if is_by_key && scan.serving.bound.join_membership.is_none() {
        return None;
    }
    let (rows, fan_out) = (rel.rows(), FanOut::of(level, rel));
    let max_rows = max_index_rows(scan, cheapest);
    let is_lookup = max_rows.is_some_and(|max| max <= (SIMILAR_FACTOR * rows).min(MAX_LOOKUP_ROWS));

    if let Some(tuple_fraction) = root.tuple_fraction() {
        // How far a scan that stops early must read depends on the values, unless its index applies every clause.
        // A queue's partial index is so short that reading all of it is no disaster.
        let is_short = |index: IndexPath| {
            index.scanned_index().tuples() <= MAX_INDEX_SELECTIVITY * rel.tuples()
        };
        let is_direct = |path| {
            IndexPath::of(path)
                .is_some_and(|index| is_short(index) || enforces_all(path, rel.clauses()))
        };
        let joins_few = !root.has_joins() || fan_out.max <= MAX_LOOKUP_ROWS;
        match fast_start_path(root, paths, cheapest, tuple_fraction.fraction_of(rows)) {
            Some(path) if is_direct(path) && joins_few => return None,
            Some(_) if !is_lookup => return Some(REFUSED),
            _ if fan_out.average > MAX_LOOKUP_ROWS => return Some(REFUSED),
            _ => {}
        }
    }
    // All values lead to about the same rows, in this table and in those that it joins.
    if fan_out.skew <= SIMILAR_FACTOR && (is_lookup || has_even_rows(table, &param_clauses)) {
        return None;
    }
    let Some(max_rows) = max_rows else {
        return Some(REFUSED);
    };
    // If nothing above the scan depends on its rows, an index stays a good choice up to many more of them. Unless another
    // index or an ordered scan could take its place, it does for any value. A foreign key's trigger runs such a query.
    let max_selectivity = table.learned.selectivity.min(MAX_INDEX_SELECTIVITY);
    let is_selective =
        max_rows <= scan.tuples * max_selectivity && enforces_all(cheapest, param_clauses);
    if is_only_relation(root) && (is_selective || !has_rival_index(root, rel, cheapest)) {
        return None;
    }
    // An index finds the rows, so at worst the plan's cost grows in proportion to them. The plan will do as long as
    // that is less than another plan would pay to read a whole table, or than a few plannings.
    let growth = (max_rows / rows).max(1.0) * fan_out.skew;
    let planning_cost = TRIVIAL_COST * root.rels().count() as f64;
    Some(rival_cost(root, rel).max(SIMILAR_FACTOR * planning_cost) / growth)
}

/// Whether this is the top query level, and has no joins.
fn is_only_relation(root: Root) -> bool {
    root.parent().is_none() && !root.has_joins()
}

/// Whether some values could be served better by an ordered scan that stops early, or by an index on a clause that the
/// path leaves to a filter.
fn has_rival_index(root: Root, rel: Rel, path: Path) -> bool {
    let has_index = |clause: RestrictInfo| {
        let matches = |index: Index| {
            (0..index.key_columns()).any(|column| index.matches(column, clause.expression()))
        };
        Index::usable(rel).any(matches)
    };
    let mut filters = rel
        .clauses()
        .filter(|&clause| !enforces_all(path, [clause]));
    (root.tuple_fraction().is_some() && root.has_query_pathkeys())
        || filters.any(|clause| !clause.is_equality() || has_index(clause))
}

/// Whether the path uses an index that leaves none of the clauses to a filter.
fn enforces_all<'p>(path: Path, clauses: impl IntoIterator<Item = RestrictInfo<'p>>) -> bool {
    IndexPath::of_plain_or_bitmap(path)
        .is_some_and(|index| clauses.into_iter().all(|clause| index.enforces(clause)))
}

/// Whether the table's rows can lead to plans whose costs differ by more than that of planning.
fn has_choice_of_plans(root: Root, rel: Rel) -> bool {
    let has_one_plan = is_only_relation(root) && (!rel.has_indexes() || are_all_tables_small(root));
    let is_small_child = root.parent_of(rel).is_some() && rel.seq_scan_cost() <= TRIVIAL_COST;
    !(has_one_plan || is_small_child || root.is_parent_table(rel) || root.has_min_max_plan())
}

/// Returns the most rows that a path's index can find for any values, or `None` unless equalities bound them.
fn max_index_rows(scan: &Scan, path: Path) -> Option<f64> {
    let index = IndexPath::of_plain_or_bitmap(path)?;
    if index.finds_one_row() {
        return Some(1.0);
    }
    let max_rows = |clause: RestrictInfo| {
        let (binary, values) = match ExprKind::of(clause.expression()) {
            ExprKind::Binary(binary) => (binary, Some(1.0)),
            ExprKind::Quantified { binary, is_all } if !is_all => {
                (binary, binary.right.array_expr_length())
            }
            _ => return None,
        };
        let column = param_equality::equated_column(&scan.serving, scan.rel, binary)?;
        let rows_per_value = RowRange::of_column(&scan.serving, column).max;
        Some(values.unwrap_or(DEFAULT_ARRAY_LENGTH) * rows_per_value)
    };
    let clauses = index.clauses().map(|indexed| indexed.restrict_info());
    clauses.filter_map(max_rows).reduce(f64::min)
}

/// Returns the ordered path that a query level may take for `fraction` of the rows, instead of reading them all.
fn fast_start_path<'h>(
    root: Root,
    paths: Pathlist<'h>,
    cheapest: Path,
    fraction: f64,
) -> Option<Path<'h>> {
    let cost = |path: &Path| path.fractional_cost(fraction);
    paths
        .unparameterised()
        .filter(|path| path.matches_first_pathkey(root))
        .min_by(|left, right| cost(left).total_cmp(&cost(right)))
        .filter(|path| cost(path) <= SIMILAR_FACTOR * cheapest.total_cost())
}

/// Whether the clauses are all equalities with parameters, and all values give about the same number of rows.
fn has_even_rows(table: &ScanEstimate, clauses: &[RestrictInfo]) -> bool {
    let equalities = || table.scan.param_equalities().map(|(clause, _)| clause);
    let is_equality = |&clause: &RestrictInfo| equalities().any(|other| other == clause);
    clauses.iter().all(is_equality) && {
        let rows = RowRange::of_scan(table);
        rows.max <= SIMILAR_FACTOR * rows.min.max(1.0)
    }
}

/// Returns the cost past which a plan with a sequential scan may be clearly better: that of scanning this table, or
/// several times that of scanning another. Tables that are too small to need an index do not count.
fn rival_cost(root: Root, rel: Rel) -> f64 {
    let scan_cost = |rel: Rel| Some(rel.seq_scan_cost()).filter(|&cost| cost > TRIVIAL_COST);
    let own = scan_cost(rel).unwrap_or(f64::INFINITY);
    let others = root.rels().filter_map(scan_cost);
    others.map(|cost| SIMILAR_FACTOR * cost).fold(own, f64::min)
}

/// How many rows one row of a table joins. Each figure is the largest over the joined tables that have a model.
struct FanOut {
    average: f64,
    max: f64,
    /// How many times more rows one row may join than another.
    skew: f64,
}

impl FanOut {
    fn of(level: &QueryLevel, rel: Rel) -> Self {
        let rti = level.root.ancestors(rel).last().unwrap_or(rel).rti();
        let mut fan_out = Self {
            average: 1.0,
            max: 1.0,
            skew: 1.0,
        };
        for class in level.root.join_classes() {
            let keys = || class.members().filter_map(Expr::var);
            if keys().any(|key| key.rti == rti) {
                for key in keys().filter(|key| key.rti != rti) {
                    fan_out.add(level, key);
                }
            }
        }
        fan_out
    }

    /// Takes in the rows for each value of another table's join key, if that is learned and the user may see it.
    fn add(&mut self, level: &QueryLevel, key: Var) {
        if let Some(rel) = level.root.rel(key.rti)
            && let Some(serving) = level.table(rel).and_then(|table| table.serving().ok())
            && let Some(column) = serving.layout.column(key.attnum)
            && serving.is_visible(level.root, rel, 1 << column, &[])
        {
            let RowRange { min, max } = RowRange::of_column(serving, column);
            let n_distinct = serving.value_counts(column).distinct_values().max(1);
            let average = serving.change.rows / n_distinct as f64;
            let skew = max / min.max(1.0).max(average.min(MAX_LOOKUP_ROWS));
            self.average = self.average.max(average);
            self.max = self.max.max(max);
            self.skew = self.skew.max(skew);
        }
    }
}
