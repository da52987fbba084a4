//! Costing a scan that can stop early by where its matches lie.
//!
//! The *startup fraction* is the part of an ordered scan that is read before its matches begin. We move that part from
//! the run cost to the startup cost, which matters only under `LIMIT`, `EXISTS`, `min` and `max`, or a cursor.

use monom_models::query::Filter;

use crate::estimate::paths::ordered_scan::{self, OrderedScan, ScanOrder};
use crate::estimate::scan::{LearnedEstimate, ScanEstimate};
use crate::pg::optimizer::{
    BaseRelPaths, Index, IndexPath, Path, Pathlist, Rel, RestrictInfo, Root,
};
use crate::planner::query_level::{QueryLevel, StartupKey, with_level};

/// An ordered scan is never followed further than to this fraction of its matches.
const MAX_WANTED: f64 = 0.5;
/// A scan keeps PostgreSQL's cost unless it reads this many times more than evenly spread matches would need.
const MIN_LATENESS: f64 = 2.0;
/// A join's estimate blurs this fraction of its rows along the scan, so we never look for fewer.
const MIN_WANTED_OF_JOIN: f64 = 1.0 / 512.0;

/// Adjusts the costs of a table's scans, if the query level stops early.
pub fn adjust_scan_paths(root: Root, rel: Rel, paths: &mut BaseRelPaths) {
    if root.tuple_fraction().is_none() || root.table(rel).is_none_or(|table| table.is_parent) {
        return;
    }
    // Charging the index scans alone would only favour a sequential scan of which nothing is known.
    let mut may_charge_indexes = true;
    if !root.has_query_pathkeys() {
        let charge = |level: &mut QueryLevel| {
            let by_order = charge_seq_scans(level, rel, paths.list());
            may_charge_indexes = by_order.is_some();
            charge_for_long_runs(level, rel, paths.list()) || by_order > Some(0.0)
        };
        // Index paths that lost to the sequential scan may now win. Rebuilding them calls our hook, so the level must
        // not be borrowed. An index's cost function may evaluate a clause, which must not run a user's function again.
        let calls_user_function = || rel.clauses().any(|clause| clause.calls_user_function());
        if with_level(root, charge) == Some(true) && !root.has_joins() && !calls_user_function() {
            paths.add_index_paths();
        }
    }
    let paths = paths.list();
    with_level(root, |level| {
        charge_for_long_runs(level, rel, paths);
        for path in paths
            .unparameterised_with_partial()
            .filter(|_| may_charge_indexes)
        {
            if path.matches_first_pathkey(root)
                && let Some(index) = IndexPath::of(path)
                && let Some(fraction) = index_startup_fraction(level, rel, index)
            {
                if fraction > 0.0 {
                    path.raise_startup_cost(path.startup_cost(), fraction);
                } else if let Some(factor) = early_match_discount(level, rel, paths, path) {
                    path.scale_run_cost(factor);
                }
            }
        }
    });
}

/// Charges the scans of a query level's only table for reading far, if a correction or the runs that find too few rows say so.
/// Returns whether it charged any. Doing so again changes nothing.
fn charge_for_long_runs(level: &mut QueryLevel, rel: Rel, paths: Pathlist) -> bool {
    let root = level.root;
    let Some(tuple_fraction) = root.tuple_fraction().filter(|_| !root.has_joins()) else {
        return false;
    };
    let rows = level
        .rows(root.ancestors(rel).last().unwrap_or(rel))
        .max(1.0);
    let (wanted, mut is_charged) = (tuple_fraction.fraction_of(rows), false);
    for path in paths
        .unparameterised_with_partial()
        .filter(|path| wanted < 1.0 && path.matches_first_pathkey(root))
    {
        let corrected = wanted * level.corrections.of_early_stop(root, rel, path);
        let without_match = level.estimated(rel).map_or(0.0, |table| {
            fraction_read_with_misses(table, path, wanted * rows)
        });
        let read = corrected.max(without_match).min(1.0);
        if read > MIN_LATENESS * wanted {
            path.raise_startup_cost(0.0, (read - wanted) / (1.0 - wanted));
            is_charged = true;
        }
    }
    is_charged
}

/// Returns the mean fraction of a scan that is read, where some runs find too few rows and so read all of it.
fn fraction_read_with_misses(table: &ScanEstimate, path: Path, wanted_rows: f64) -> f64 {
    let (index, rel) = (IndexPath::of_plain_or_bitmap(path), table.scan.rel);
    let is_filter = |clause| match index {
        Some(index) => !index.enforces(clause),
        None => path.is_seq_scan(),
    };
    // Without an index for it, any other plan reads the whole table too.
    let has_index = |clause: RestrictInfo| {
        Index::usable(rel).any(|index| index.matches(0, clause.expression()))
    };
    if ordered_scan::rare_clauses(&table.scan).any(|clause| is_filter(clause) && has_index(clause))
    {
        return 1.0;
    }
    let correlation = table.correlation.as_ref().filter(|it| is_filter(it.clause));
    correlation.map_or(0.0, |it| it.fraction_read(wanted_rows))
}

/// Returns the factor for the run cost of an ordered index scan that would lose to a sort, although the rows of the
/// `LIMIT` lie at its start: the fraction of the scan that will be read, divided by the one that PostgreSQL expects.
fn early_match_discount(level: &QueryLevel, rel: Rel, paths: Pathlist, path: Path) -> Option<f64> {
    let (root, index) = (level.root, IndexPath::of(path)?);
    let (limit, table) = (root.limit_tuples()?, level.estimated(rel)?);
    let expected = limit / rel.rows();
    let would_lose =
        expected < 1.0 && path.fractional_cost(expected) > paths.cheapest()?.total_cost();
    if !root.covers_all_baserels(rel) || !would_lose || path.needs_sort(root) {
        return None;
    }
    let order = ScanOrder::of_index(root, &table.scan, index)?;
    let enforced = ordered_scan::enforced_columns(&table.scan, index);
    Some(ordered_scan::fraction_read_for_limit(table, order, enforced, limit, expected)? / expected)
}

/// Raises the startup cost of a table's sequential scans, and returns their startup fraction. Returns `None` if the
/// table's physical order is unknown, or cannot affect the plan.
fn charge_seq_scans(level: &mut QueryLevel, rel: Rel, paths: Pathlist) -> Option<f64> {
    let (root, scan) = (level.root, &level.estimated(rel)?.scan);
    let has_rival = rel.has_indexes() || root.has_joins();
    if !rel.is_base_or_join() || !has_rival || !ordered_scan::has_learned_filter(scan, 0) {
        return None;
    }
    let fraction = scan_startup_fraction(level, rel, ScanOrder::of_pages(root, scan)?, 0)?;
    for path in paths.unparameterised_with_partial() {
        if path.is_seq_scan() {
            path.raise_startup_cost(path.startup_cost(), fraction);
        }
    }
    Some(fraction)
}

/// Returns an index scan's startup fraction, or `None` unless it has a learned filter and a learned order.
fn index_startup_fraction(level: &mut QueryLevel, rel: Rel, index: IndexPath) -> Option<f64> {
    let (root, scan) = (level.root, &level.estimated(rel)?.scan);
    let enforced = ordered_scan::enforced_columns(scan, index);
    if !ordered_scan::has_learned_filter(scan, enforced) {
        return None;
    }
    let order = ScanOrder::of_index(root, scan, index)?;
    let bounded = scan.bounds.columns();
    if rel.is_base_or_join() || bounded >> order.column & 1 == 0 {
        return scan_startup_fraction(level, rel, order, enforced);
    }
    // Partitions that are read in the order of their key form one scan, whose startup cost is the sum of theirs.
    let (trained_table, parent) = (scan.serving.bound.relation, root.topmost_table(rel)?);
    let parent_scan = &level.table_mut(parent)?.estimate(root)?.scan;
    if parent_scan.serving.bound.relation != trained_table {
        return None;
    }
    scan_startup_fraction(level, parent, order, enforced | bounded)
}

/// Returns the startup fraction of a scan in `order` that reads only rows which pass on the `enforced` columns.
/// Returns `None` if all its matches are wanted.
fn scan_startup_fraction(
    level: &mut QueryLevel,
    rel: Rel,
    order: ScanOrder,
    enforced: u64,
) -> Option<f64> {
    let (root, rows) = (level.root, level.rows(rel));
    // If the table is joined, or merged with its siblings, only its first match is sure to be read.
    let wanted = if root.covers_all_baserels(rel) {
        Some(root.tuple_fraction()?.fraction_of(rows)).filter(|&wanted| wanted < 1.0)?
    } else if rows < 1.0 {
        return Some(1.0 - rows);
    } else {
        1.0 / rows
    };
    let wanted = wanted.min(MAX_WANTED);
    Some(cached(level, rel, order, Some(enforced), |level| {
        let fraction = |table| ordered_scan::startup_fraction(table, order, enforced, wanted);
        level.estimated(rel).map(fraction)
    }))
}

/// Charges the paths of the level's whole join for the outermost table's rows that the other tables reject before the
/// first result. Doing so again changes nothing.
pub fn adjust_join_paths(level: &mut QueryLevel, join: Rel, paths: Pathlist) {
    let root = level.root;
    let wanted = root
        .tuple_fraction()
        .map_or(1.0, |it| it.fraction_of(join.rows()));
    if wanted >= 1.0 || !root.covers_all_baserels(join) {
        return;
    }
    for path in paths.unparameterised_with_partial() {
        if path.matches_first_pathkey(root)
            && let Some(pipelined) = path.pipelined_outer()
        {
            let learned = join_startup_fraction(level, join, path, wanted).unwrap_or(0.0);
            let scan = path.outermost_scan();
            let scan = if scan.is_scan() {
                scan
            } else {
                scan.subpaths().first().copied().unwrap_or(scan)
            };
            let factor = root
                .rel(scan.rti())
                .map_or(1.0, |rel| level.corrections.of_early_stop(root, rel, scan));
            let corrected = (wanted * (factor - 1.0) / (1.0 - wanted)).min(1.0);
            if learned.max(corrected) > 0.0 {
                path.raise_startup_cost(pipelined.startup_cost, learned.max(corrected));
            }
        }
    }
}

/// Returns the startup fraction of a join path's outermost scan, when the fraction `wanted` of the join's rows is
/// read. Returns `None` unless that table is in a learned join, and some other table has a learned filter.
fn join_startup_fraction(
    level: &mut QueryLevel,
    join: Rel,
    path: Path,
    wanted: f64,
) -> Option<f64> {
    let (root, outermost) = (level.root, path.outermost_scan());
    let rel = root.rel(outermost.rti())?;
    let is_other_filtered = |table: &ScanEstimate| {
        table.scan.rel != rel && ordered_scan::has_learned_filter(&table.scan, 0)
    };
    let mut tables = level.tables.iter().filter_map(|table| table.estimated());
    let is_member = level.joins.as_ref()?.members().any(|member| member == rel);
    if !is_member || !tables.any(is_other_filtered) {
        return None;
    }
    let scan = &level.estimated(rel)?.scan;
    let order = match IndexPath::of(outermost) {
        Some(index) => ScanOrder::of_index(root, scan, index)?,
        None if outermost.is_seq_scan() => ScanOrder::of_pages(root, scan)?,
        None => return None,
    };
    Some(cached(level, rel, order, None, |level| {
        let (joins, table) = (level.joins.as_ref()?, level.estimated(rel)?);
        let rows_with = |learned: &LearnedEstimate| joins.tree_rows_with(join, table, learned);
        let all = rows_with(&table.learned).filter(|&rows| rows > 0.0)?;
        // The fraction of the join's rows that come from a first part of the scan.
        let found = |prefix: &Filter| {
            rows_with(&ordered_scan::narrowed(table, prefix)).map_or(1.0, |rows| rows / all)
        };
        let scan = OrderedScan::new(&table.scan, order, &table.learned.query);
        Some(scan.startup_fraction(wanted.clamp(MIN_WANTED_OF_JOIN, MAX_WANTED), found))
    }))
}

/// Returns a startup fraction from the level's cache, or else computes it. One that cannot be computed is zero.
fn cached(
    level: &mut QueryLevel,
    rel: Rel,
    order: ScanOrder,
    enforced: Option<u64>,
    compute: impl FnOnce(&QueryLevel) -> Option<f64>,
) -> f64 {
    let key = StartupKey {
        rti: rel.rti(),
        order,
        enforced,
    };
    let mut known = level.startup_fractions.iter();
    if let Some(&(_, fraction)) = known.find(|(other, _)| *other == key) {
        return fraction;
    }
    let fraction = compute(level).unwrap_or(0.0);
    level.startup_fractions.push((key, fraction));
    fraction
}
