//! Costing a scan that can stop early by where its matches lie.
//!
//! The rows that it must pass before they begin move from its running cost to its startup cost, which
//! tells only where the level's rows are not all read: under `LIMIT`, `EXISTS`, `min` and `max`, or a cursor.

use monom_models::query::Filter;

use super::query_level::{QueryLevel, with_level};
use super::startup_fractions::{Sought, StartupKey};
use crate::estimate::paths::ordered_scan;
use crate::estimate::paths::ordered_scan::{OrderedScan, ScanOrder};
use crate::estimate::scan::{LearnedEstimate, ScanEstimate};
use crate::pg::catalog::function::is_built_in;
use crate::pg::nodes::tree;
use crate::pg::optimizer::{BaseRelPaths, IndexPath, Path, Pathlist, Rel, Root, TupleFraction};

/// A walk is never followed further than to this share of its matches.
const MOST_WANTED: f64 = 0.5;
/// A join's estimate blurs this share of its matches along the walk.
const JOIN_BLUR: f64 = 1.0 / 512.0;

pub fn adjust_scan_paths(root: Root, rel: Rel, paths: &mut BaseRelPaths) {
    let Some(demand) = root.tuple_fraction() else {
        return;
    };
    if !root.has_query_pathkeys() {
        let Some(lead) = with_level(root, |level| {
            charge_sequential(level, rel, paths.list(), demand)
        })
        .flatten() else {
            // Dearer index scans would only favour a sequential one, of which nothing is known.
            return;
        };
        // This costs index scans again, so the level must be free. An index's cost function may
        // evaluate a clause, which must not run a user's function once more.
        let mut called = rel
            .clauses()
            .flat_map(|clause| tree::functions(clause.expression()));
        if lead > 0.0 && !root.has_joins() && called.all(is_built_in) {
            paths.add_index_paths();
        }
    }
    with_level(root, |level| {
        for path in paths
            .list()
            .unparameterised_with_partial()
            .filter(|path| path.matches_first_pathkey(root))
        {
            match IndexPath::of(path).and_then(|index| index_lead(level, rel, index, demand)) {
                Some(lead) if lead > 0.0 => path.raise_startup_cost(path.startup_cost(), lead),
                Some(_) => _ = favour_early_matches(level, rel, paths.list(), path),
                None => {}
            }
        }
    });
}

/// Lowers the cost of a walk that would lose to a sort, if the rows of a `LIMIT` lie at its start.
fn favour_early_matches(level: &QueryLevel, rel: Rel, paths: Pathlist, path: Path) -> Option<()> {
    let (root, index) = (level.root, IndexPath::of(path)?);
    let (limit, table) = (root.limit_tuples()?, level.estimate(rel)?);
    let expected = limit / rel.rows();
    let would_lose =
        expected < 1.0 && path.fractional_cost(expected) > paths.cheapest()?.total_cost();
    (root.covers_all_baserels(rel) && would_lose && !path.needs_sort(root)).then_some(())?;
    let course = ScanOrder::of_index(root, &table.scan, index)?;
    let enforced = ordered_scan::enforced_columns(&table.scan, index);
    let walked = ordered_scan::fraction_read_for_limit(table, course, enforced, limit, expected)?;
    path.scale_run_cost(walked / expected);
    Some(())
}

/// Gives the lead, or `None` if the order of the table's pages is not known or does not matter.
fn charge_sequential(
    level: &mut QueryLevel,
    rel: Rel,
    paths: Pathlist,
    demand: TupleFraction,
) -> Option<f64> {
    let root = level.root;
    (rel.is_base_or_join() && (rel.has_indexes() || root.has_joins())).then_some(())?;
    let scan = &level.estimate(rel)?.scan;
    ordered_scan::has_learned_filter(scan, 0).then_some(())?;
    let course = ScanOrder::of_pages(root, scan)?;
    let lead = scan_lead(level, rel, course, 0, demand)?;
    for path in paths
        .unparameterised_with_partial()
        .filter(|path| path.is_seq_scan())
    {
        path.raise_startup_cost(path.startup_cost(), lead);
    }
    Some(lead)
}

fn index_lead(
    level: &mut QueryLevel,
    rel: Rel,
    index: IndexPath,
    demand: TupleFraction,
) -> Option<f64> {
    let root = level.root;
    let scan = &level.estimate(rel)?.scan;
    let enforced = ordered_scan::enforced_columns(scan, index);
    ordered_scan::has_learned_filter(scan, enforced).then_some(())?;
    let course = ScanOrder::of_index(root, scan, index)?;
    let bounded = ordered_scan::bounded_columns(scan);
    if rel.is_base_or_join() || bounded >> course.column & 1 == 0 {
        return scan_lead(level, rel, course, enforced, demand);
    }
    // Partitions that are read one after another are one walk, whose startup cost is the sum of theirs.
    let bound = scan.serving.bound.clone();
    let family = root
        .ancestors(rel)
        .take_while(|&parent| root.table(parent).is_some())
        .last()?;
    let at = level.position(family)?;
    let has_same_model =
        level.tables[at].estimate(root)?.scan.serving.bound.relation == bound.relation;
    has_same_model.then_some(())?;
    scan_lead(level, family, course, enforced | bounded, demand)
}

fn scan_lead(
    level: &mut QueryLevel,
    rel: Rel,
    course: ScanOrder,
    enforced: u64,
    demand: TupleFraction,
) -> Option<f64> {
    let rows = level.rows(rel);
    // Of a table that is joined, or merged with its siblings, only the first row is sure to be read.
    let wanted = if level.root.covers_all_baserels(rel) {
        Some(demand.fraction_of(rows)).filter(|&wanted| wanted < 1.0)?
    } else if rows < 1.0 {
        return Some(1.0 - rows);
    } else {
        1.0 / rows
    };
    let question = StartupKey {
        rti: rel.rti(),
        order: course,
        sought: Sought::Matches { enforced },
    };
    Some(remembered(level, question, |level| {
        let table = level.estimate(rel)?;
        Some(ordered_scan::startup_fraction(
            table,
            course,
            enforced,
            wanted.min(MOST_WANTED),
        ))
    }))
}

/// Charges the paths of the level's whole join for the outermost table's rows that the others reject.
/// Doing so again changes nothing.
pub fn adjust_join_paths(root: Root, join: Rel, paths: Pathlist) {
    let Some(demand) = root
        .tuple_fraction()
        .filter(|_| root.covers_all_baserels(join))
    else {
        return;
    };
    let wanted = demand.fraction_of(join.rows());
    with_level(root, |level| {
        for path in paths.unparameterised_with_partial() {
            if wanted < 1.0
                && path.matches_first_pathkey(root)
                && let Some(streamed) = path.pipelined_outer()
                && let Some(lead) = join_lead(level, join, path.outermost_scan(), wanted)
            {
                path.raise_startup_cost(streamed.startup_cost, lead);
            }
        }
    });
}

fn join_lead(level: &mut QueryLevel, join: Rel, driver: Path, wanted: f64) -> Option<f64> {
    let (root, rel) = (level.root, level.root.rel(driver.rti())?);
    let is_filtered = |table: &ScanEstimate| {
        table.scan.rel != rel && ordered_scan::has_learned_filter(&table.scan, 0)
    };
    let mut tables = level.tables.iter().filter_map(|table| table.estimated());
    let is_member = level.joins.as_ref()?.members().any(|member| member == rel);
    (is_member && tables.any(is_filtered)).then_some(())?;
    let scan = &level.estimate(rel)?.scan;
    let course = match IndexPath::of(driver) {
        Some(index) => ScanOrder::of_index(root, scan, index),
        None if driver.is_seq_scan() => ScanOrder::of_pages(root, scan),
        None => None,
    }?;
    let question = StartupKey {
        rti: rel.rti(),
        order: course,
        sought: Sought::Joined,
    };
    Some(remembered(level, question, |level| {
        let joins = level.joins.as_ref()?;
        let table = level.estimate(rel)?;
        let rows_with = |learned: &LearnedEstimate| joins.tree_rows_with(join, table, learned);
        let all = rows_with(&table.learned).filter(|&rows| rows > 0.0)?;
        let found = |first: &Filter| {
            rows_with(&ordered_scan::narrowed(table, first)).map_or(1.0, |rows| rows / all)
        };
        let walk = OrderedScan::new(&table.scan, course, &table.learned.query);
        Some(walk.startup_fraction(wanted.clamp(JOIN_BLUR, MOST_WANTED), found))
    }))
}

fn remembered(
    level: &mut QueryLevel,
    question: StartupKey,
    find: impl FnOnce(&QueryLevel) -> Option<f64>,
) -> f64 {
    level.startup_fractions.get(question).unwrap_or_else(|| {
        let lead = find(level).unwrap_or(0.0);
        level.startup_fractions.add(question, lead);
        lead
    })
}
