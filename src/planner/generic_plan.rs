//! Judging whether one generic plan can serve all the values of a statement's parameters.
//!
//! Where it cannot, the statement goes on being planned for each set of values, as its first five
//! runs were. So a wrong "no" costs a planning each time, and a wrong "yes" leaves it to PostgreSQL.

use super::query_level::{QueryLevel, with_level};
use crate::estimate::clause::param_equality;
use crate::estimate::paths::row_range::RowRange;
use crate::estimate::scan::{Scan, ScanEstimate};
use crate::pg::nodes::{Expr, ExprKind, Var};
use crate::pg::optimizer::{
    IndexPath, Path, Pathlist, Rel, RestrictInfo, Root, TupleFraction, initplan, plan_cache,
};

/// Rows within this factor of each other are taken to lead to the same plan.
const ALIKE: f64 = 4.0;
/// The most rows of a lookup by key.
const FEW_ROWS: f64 = 100.0;
/// Up to this share of a table, an index scan is never far behind a sequential one.
const INDEXED_SHARE: f64 = 0.05;
/// A plan that costs no more than this takes about as long to make as to run.
const TRIFLING_COST: f64 = 50.0;
/// The values that PostgreSQL expects of an array that it cannot see.
const ASSUMED_LIST: f64 = 10.0;
/// The ceiling of a generic plan that is refused whatever it costs.
const REFUSED: f64 = 0.0;

pub fn limit_cost<'p>(root: Root<'p>, rel: Rel<'p>, paths: Pathlist) {
    if root.lacks_bound_params()
        && let Some(ceiling) = with_level(root, |level| ceiling(level, rel, paths)).flatten()
    {
        plan_cache::refuse_above(root, ceiling);
    }
}

/// The most that the generic plan may cost, as far as this table goes. `None` if any cost will do.
fn ceiling<'p>(level: &QueryLevel<'p>, rel: Rel<'p>, paths: Pathlist) -> Option<f64> {
    let (root, table) = (level.root, level.estimate(rel)?);
    let scan = &*table.scan;
    let open: Vec<_> = scan
        .fallback_clauses()
        .filter(|&clause| is_open(root, scan, clause))
        .collect();
    (!open.is_empty() && plan_cache::is_choosing() && has_choice(root, rel)).then_some(())?;
    let cheapest = paths.cheapest()?;
    let (rows, fan_out) = (rel.rows(), FanOut::of(level, rel));
    let found = most_found(scan, cheapest);
    let is_lookup = found.is_some_and(|found| found <= (ALIKE * rows).min(FEW_ROWS));

    if let Some(demand) = root.tuple_fraction() {
        // A walk that drops rows is as long as the values make it.
        let walk = early_walk(root, rel, paths, cheapest, demand);
        let is_direct =
            |walk: Path| IndexPath::of(walk).is_some() && applies_all(walk, rel.clauses());
        match walk {
            Some(walk) if is_direct(walk) && !root.has_joins() => return None,
            Some(walk) if is_direct(walk) && fan_out.most <= FEW_ROWS => return None,
            Some(_) if !is_lookup => return Some(REFUSED),
            _ if fan_out.typical > FEW_ROWS => return Some(REFUSED),
            _ => {}
        }
    }
    if fan_out.skew <= ALIKE && (is_lookup || is_even(table, &open)) {
        return None;
    }
    // With nothing above it to depend on its rows, an index is good for a long way.
    let is_probe = |found: f64| {
        found <= scan.tuples * table.learned.selectivity.min(INDEXED_SHARE)
            && applies_all(cheapest, open)
    };
    if is_alone(root) && found.is_some_and(is_probe) {
        return None;
    }
    // An index finds the rows, so the plan's cost grows with them at worst. It will do for as long as
    // reading a table whole, as other plans would, costs more.
    let growth = found.map(|found| (found / rows).max(1.0) * fan_out.skew);
    Some(growth.map_or(REFUSED, |growth| rival_cost(root, rel) / growth))
}

/// Whether a custom plan would know more of the clause's rows.
fn is_open<'p>(root: Root<'p>, scan: &Scan<'p>, clause: RestrictInfo<'p>) -> bool {
    let expression = clause.expression();
    let read = || expression.attnums_of(scan.rel.rti());
    initplan::reads_extern_param(root, expression)
        && scan.serving.layout.columns_reading(&read()) != 0
}

fn is_alone(root: Root) -> bool {
    root.parent().is_none() && !root.has_joins()
}

/// Whether the path's index leaves none of the clauses to be checked.
fn applies_all<'p>(path: Path, clauses: impl IntoIterator<Item = RestrictInfo<'p>>) -> bool {
    IndexPath::of_plain_or_bitmap(path)
        .is_some_and(|index| clauses.into_iter().all(|clause| index.enforces(clause)))
}

/// Whether the table's rows can lead to plans that differ by more than planning costs.
fn has_choice(root: Root, rel: Rel) -> bool {
    let is_small = || root.rels().map(Rel::seq_scan_cost).sum::<f64>() <= TRIFLING_COST;
    let has_one_plan = is_alone(root) && (!rel.has_indexes() || is_small());
    let is_parent = root.table(rel).is_some_and(|table| table.is_parent);
    !(has_one_plan || is_parent || root.has_min_max_plan())
}

/// The most rows that a path's index can find for any values. `None` unless equalities bound them.
fn most_found(scan: &Scan, path: Path) -> Option<f64> {
    let index = IndexPath::of_plain_or_bitmap(path)?;
    if index.finds_one_row() {
        return Some(1.0);
    }
    let most = |clause: RestrictInfo| {
        let (binary, values) = match ExprKind::of(clause.expression()) {
            ExprKind::Binary(binary) => (binary, 1.0),
            ExprKind::Quantified {
                binary,
                is_all: false,
            } => (
                binary,
                binary.right.array_expr_length().unwrap_or(ASSUMED_LIST),
            ),
            _ => return None,
        };
        let column = param_equality::equated_column(&scan.serving, scan.rel, binary)?;
        Some(values * RowRange::of_column(&scan.serving, column).max)
    };
    let indexed = index.clauses().map(|indexed| indexed.restrict_info());
    indexed.filter_map(most).reduce(f64::min)
}

/// The path that a level which stops early would take instead of reading all the table's matches.
fn early_walk<'h>(
    root: Root,
    rel: Rel,
    paths: Pathlist<'h>,
    cheapest: Path,
    demand: TupleFraction,
) -> Option<Path<'h>> {
    let share = demand.fraction_of(rel.rows());
    paths
        .unparameterised()
        .filter(|path| path.matches_first_pathkey(root))
        .min_by(|left, right| {
            left.fractional_cost(share)
                .total_cmp(&right.fractional_cost(share))
        })
        .filter(|walk| walk.fractional_cost(share) <= ALIKE * cheapest.total_cost())
}

/// Whether the open clauses are equalities whose values all give about as many rows.
fn is_even(table: &ScanEstimate, open: &[RestrictInfo]) -> bool {
    let is_averaged = |&clause: &RestrictInfo| {
        table
            .scan
            .param_equalities()
            .any(|(other, _)| other == clause)
    };
    open.iter().all(is_averaged) && {
        let RowRange {
            min: least,
            max: most,
        } = RowRange::of_scan(table);
        most <= ALIKE * least.max(1.0)
    }
}

/// The cost past which a plan that reads this table whole, or another that is worth an index, may be
/// clearly better.
fn rival_cost(root: Root, rel: Rel) -> f64 {
    let costs = root.rels().map(Rel::seq_scan_cost);
    let own = Some(rel.seq_scan_cost()).filter(|&cost| cost > TRIFLING_COST);
    costs
        .filter(|&cost| cost > TRIFLING_COST)
        .map(|cost| ALIKE * cost)
        .fold(own.unwrap_or(f64::INFINITY), f64::min)
}

/// The rows that one row of a table joins, in the tables that have a model.
struct FanOut {
    typical: f64,
    most: f64,
    /// How many times more one row may join than another.
    skew: f64,
}

impl FanOut {
    fn of(level: &QueryLevel, rel: Rel) -> Self {
        let root = level.root;
        let number = root.ancestors(rel).last().unwrap_or(rel).rti();
        let mut fan_out = Self {
            typical: 1.0,
            most: 1.0,
            skew: 1.0,
        };
        for class in root.join_classes() {
            let (near, far): (Vec<_>, Vec<_>) = class
                .members()
                .filter_map(Expr::var)
                .partition(|var| var.rti == number);
            for var in far.into_iter().filter(|_| !near.is_empty()) {
                fan_out.add(level, var);
            }
        }
        fan_out
    }

    fn add(&mut self, level: &QueryLevel, key: Var) -> Option<()> {
        let rel = level.root.rel(key.rti)?;
        let serving = level.table(rel)?.serving().ok()?;
        let column = serving.layout.column(key.attnum)?;
        serving
            .is_visible(level.root, rel, 1 << column, &[])
            .then_some(())?;
        let RowRange {
            min: least,
            max: most,
        } = RowRange::of_column(serving, column);
        let typical =
            serving.change.rows / serving.value_counts(column).distinct_values().max(1) as f64;
        self.typical = self.typical.max(typical);
        self.most = self.most.max(most);
        self.skew = self
            .skew
            .max(most / least.max(1.0).max(typical.min(FEW_ROWS)));
        Some(())
    }
}
