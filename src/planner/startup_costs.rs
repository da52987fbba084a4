//! Costing a scan that can stop early by where its matches lie.
//!
//! The rows that it must pass before they begin move from its running cost to its startup cost, which
//! tells only where the level's rows are not all read: under `LIMIT`, `EXISTS`, `min` and `max`, or a cursor.

use monom_models::query::Filter;

use super::query_level::{QueryLevel, with_level};
use super::startup_fractions::{Question, Sought};
use crate::estimate::paths::ordered_scan;
use crate::estimate::paths::ordered_scan::{Course, Walk};
use crate::estimate::scan::{Estimate, ScanEstimate};
use crate::pg::catalog::function::is_built_in;
use crate::pg::optimizer::candidate::{Candidate, Demand};
use crate::pg::optimizer::path::IndexScan;
use crate::pg::optimizer::rel::Rel;
use crate::pg::optimizer::root::Root;

/// A walk is never followed further than to this share of its matches.
const MOST_WANTED: f64 = 0.5;
/// A join's estimate blurs this share of its matches along the walk.
const JOIN_BLUR: f64 = 1.0 / 512.0;

pub fn charge_scans(root: Root, rel: Rel) {
    let Some(demand) = root.demand() else { return };
    if !root.wants_order() {
        let Some(lead) = with_level(root, |level| charge_sequential(level, rel, demand)).flatten()
        else {
            // Dearer index scans would only favour a sequential one, of which nothing is known.
            return;
        };
        // This costs index scans again, so the level must be free. An index's cost function may
        // evaluate a clause, which must not run a user's function once more.
        let mut called = rel
            .clauses()
            .flat_map(|clause| clause.expression().functions());
        if lead > 0.0 && !root.has_joins() && called.all(is_built_in) {
            rel.offer_index_paths(root);
        }
    }
    with_level(root, |level| {
        for path in rel.all_candidates().filter(|path| path.suits_order(root)) {
            match path
                .index_walk()
                .and_then(|index| index_lead(level, index, demand))
            {
                Some(lead) if lead > 0.0 => path.delay(path.startup(), lead),
                Some(_) => _ = favour_early_matches(level, path),
                None => {}
            }
        }
    });
}

/// Lowers the cost of a walk that would lose to a sort, if the rows of a `LIMIT` lie at its start.
fn favour_early_matches(level: &QueryLevel, path: Candidate) -> Option<()> {
    let (root, rel, index) = (level.root, path.rel(), path.index_walk()?);
    let (limit, table) = (root.limit()?, level.estimate(rel)?);
    let expected = limit / rel.rows();
    let would_lose = expected < 1.0 && path.cost_of(expected) > rel.cheapest()?.total();
    (root.is_whole(rel) && would_lose && !path.needs_sort(root)).then_some(())?;
    let course = Course::of_index(root, &table.scan, index)?;
    let enforced = ordered_scan::enforced_columns(&table.scan, index);
    let walked = ordered_scan::shortcut(table, course, enforced, limit, expected)?;
    path.hasten(walked / expected);
    Some(())
}

/// Gives the lead, or `None` if the order of the table's pages is not known or does not matter.
fn charge_sequential(level: &mut QueryLevel, rel: Rel, demand: Demand) -> Option<f64> {
    let root = level.root;
    (rel.is_top() && (rel.has_indexes() || root.has_joins())).then_some(())?;
    let scan = &level.estimate(rel)?.scan;
    ordered_scan::filters(scan, 0).then_some(())?;
    let course = Course::of_pages(root, scan)?;
    let lead = scan_lead(level, rel, course, 0, demand)?;
    for path in rel.all_candidates().filter(|path| path.is_sequential()) {
        path.delay(path.startup(), lead);
    }
    Some(lead)
}

fn index_lead(level: &mut QueryLevel, index: IndexScan, demand: Demand) -> Option<f64> {
    let (root, rel) = (level.root, index.rel());
    let scan = &level.estimate(rel)?.scan;
    let enforced = ordered_scan::enforced_columns(scan, index);
    ordered_scan::filters(scan, enforced).then_some(())?;
    let course = Course::of_index(root, scan, index)?;
    let bounded = ordered_scan::bounded_columns(scan);
    if rel.is_top() || bounded >> course.column & 1 == 0 {
        return scan_lead(level, rel, course, enforced, demand);
    }
    // Partitions that are read one after another are one walk, whose startup cost is the sum of theirs.
    let bound = scan.serving.bound.clone();
    let family = root
        .lineage(rel)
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
    course: Course,
    enforced: u64,
    demand: Demand,
) -> Option<f64> {
    let rows = level.rows(rel);
    // Of a table that is joined, or merged with its siblings, only the first row is sure to be read.
    let wanted = if level.root.is_whole(rel) {
        Some(demand.share_of(rows)).filter(|&wanted| wanted < 1.0)?
    } else if rows < 1.0 {
        return Some(1.0 - rows);
    } else {
        1.0 / rows
    };
    let question = Question {
        rel,
        course,
        sought: Sought::Matches { enforced },
    };
    Some(remembered(level, question, |level| {
        let table = level.estimate(rel)?;
        Some(ordered_scan::lead(
            table,
            course,
            enforced,
            wanted.min(MOST_WANTED),
        ))
    }))
}

/// Charges the paths of the level's whole join for the outermost table's rows that the others reject.
/// Doing so again changes nothing.
pub fn charge_join(root: Root, join: Rel) {
    let Some(demand) = root.demand().filter(|_| root.is_whole(join)) else {
        return;
    };
    let wanted = demand.share_of(join.rows());
    with_level(root, |level| {
        for path in join.all_candidates() {
            if wanted < 1.0
                && path.suits_order(root)
                && let Some(streamed) = path.streamed()
                && let Some(lead) = join_lead(level, join, path.driver(), wanted)
            {
                path.delay(streamed.startup, lead);
            }
        }
    });
}

fn join_lead(level: &mut QueryLevel, join: Rel, driver: Candidate, wanted: f64) -> Option<f64> {
    let (root, rel) = (level.root, driver.rel());
    let is_filtered =
        |table: &ScanEstimate| table.scan.rel != rel && ordered_scan::filters(&table.scan, 0);
    let mut tables = level.tables.iter().filter_map(|table| table.estimated());
    let is_member = level.joins.as_ref()?.members().any(|member| member == rel);
    (is_member && tables.any(is_filtered)).then_some(())?;
    let scan = &level.estimate(rel)?.scan;
    let course = match driver.index_walk() {
        Some(index) => Course::of_index(root, scan, index),
        None if driver.is_sequential() => Course::of_pages(root, scan),
        None => None,
    }?;
    let question = Question {
        rel,
        course,
        sought: Sought::Joined,
    };
    Some(remembered(level, question, |level| {
        let joins = level.joins.as_ref()?;
        let table = level.estimate(rel)?;
        let rows_with = |learned: &Estimate| joins.tree_rows_with(join, table, learned);
        let all = rows_with(&table.learned).filter(|&rows| rows > 0.0)?;
        let found = |first: &Filter| {
            rows_with(&ordered_scan::narrowed(table, first)).map_or(1.0, |rows| rows / all)
        };
        let walk = Walk::new(&table.scan, course, &table.learned.query);
        Some(walk.lead(wanted.clamp(JOIN_BLUR, MOST_WANTED), found))
    }))
}

fn remembered(
    level: &mut QueryLevel,
    question: Question,
    find: impl FnOnce(&QueryLevel) -> Option<f64>,
) -> f64 {
    level.leads.get(question).unwrap_or_else(|| {
        let lead = find(level).unwrap_or(0.0);
        level.leads.add(question, lead);
        lead
    })
}
