//! Writing the rows of a level's tables and subqueries.

use rustc_hash::FxHashMap;

use super::query_level::{QueryLevel, WrittenRows};
use super::{corrections, origins, overrides, query_level};
use crate::estimate::scan::ScanEstimate;
use crate::pg::optimizer::{RangeTblEntry, Rel};

/// Only a saving, which a first reading can skip.
///
/// PostgreSQL's selectivities for the learned clauses would only be thrown away, and looking them up
/// takes about as long as our whole estimate. So at its first look at a table's statistics, it is told
/// that those clauses are always true. Gives whether that look is needless too.
pub fn skip_default_selectivity<'p>(level: &mut QueryLevel<'p>, entry: RangeTblEntry<'p>) -> bool {
    let QueryLevel {
        root,
        tables,
        skipped: spared,
        is_sized: false,
        ..
    } = level
    else {
        return false;
    };
    // Relations are mostly sized in order, so the search is short.
    let mut places =
        (spared.last_asked..tables.len()).chain(0..spared.last_asked.min(tables.len()));
    let Some(at) =
        places.find(|&at| !tables[at].rel.is_removed() && root.rte(tables[at].rel) == entry)
    else {
        return false;
    };
    spared.last_asked = at;
    let rel = tables[at].rel;
    // A foreign table's costs are worked out along with its size.
    let is_plain = root
        .table(rel)
        .is_some_and(|table| !table.is_foreign && !table.is_parent);
    let is_unsized = rel.rows() == 0.0;
    let Some(scan) = (is_plain && is_unsized)
        .then(|| tables[at].read_early(*root))
        .flatten()
    else {
        return false;
    };
    spared.rels.push(rel);
    spared.clauses.extend(scan.learned_clauses());
    scan.learned_clauses()
        .for_each(|clause| clause.set_norm_selec(Some(1.0)));
    // An OR's arms and join clauses keep selectivities of their own, which are used later.
    !rel.has_join_clauses()
        && scan
            .clauses
            .iter()
            .all(|read| read.condition.is_ok() && !read.clause.is_or())
}

/// The sum over a parent's children.
#[derive(Default)]
struct Children {
    rows: f64,
    scans: u32,
    are_any_ours: bool,
}

/// Which paths PostgreSQL has costed so far.
#[derive(PartialEq)]
pub enum Costed {
    NoJoins,
    /// Perhaps a scan that is repeated for each row of another relation, by that one's old rows.
    PerhapsJoins,
}

/// Estimates every table at once, since the cost of a parameterised path depends on others' rows: each
/// gets its tuples, times the model's share for the learned clauses, times PostgreSQL's for the rest.
/// Does nothing the second time.
pub fn set_base_rel_sizes(level: &mut QueryLevel, costed: Costed) {
    if std::mem::replace(&mut level.is_sized, true) {
        return;
    }
    let root = level.root;
    level.tables.retain(|table| !table.rel.is_removed());
    level
        .skipped
        .clauses
        .drain(..)
        .for_each(|clause| clause.set_norm_selec(None));
    let mut by_parent = FxHashMap::<u32, Children>::default();
    // Children come before their parents.
    for rel in root.rels().rev().filter(|rel| !rel.is_dummy()) {
        let (ours, scans) = match (by_parent.get(&rel.rti()), level.position(rel)) {
            (Some(children), _) => (
                children.are_any_ours.then_some(children.rows),
                children.scans,
            ),
            (None, Some(at)) => (level.tables[at].estimate(root).map(ScanEstimate::rows), 1),
            (None, None) => (subquery_rows(level, rel), 1),
        };
        if ours.is_some() {
            overrides::report(root, |findings| findings.is_learned = true);
        } else if level.skipped.rels.contains(&rel) {
            root.set_baserel_size_estimates(rel);
        }
        let ours = corrections::corrected_rows(level, rel, ours).or(ours);
        if let Some(rows) = ours {
            rel.set_rows(rows);
            level.written.push(WrittenRows {
                number: rel.rti(),
                rows,
                scans,
            });
        }
        if let Some(parent) = root.parent_of(rel) {
            let children = by_parent.entry(parent.rti()).or_default();
            children.rows += ours.unwrap_or(rel.rows());
            children.scans += scans;
            children.are_any_ours |= ours.is_some();
        }
    }
    level.skipped.rels.clear();
    if !level.written.is_empty() {
        level.are_costs_outdated = costed == Costed::PerhapsJoins;
        query_level::mark_learned(root);
    }
}

fn subquery_rows<'p>(level: &mut QueryLevel<'p>, rel: Rel<'p>) -> Option<f64> {
    (rel.clauses().len() > 0 && origins::is_learned_subquery(level.root, rel)).then_some(())?;
    let filtered = origins::filtered_subquery(level, rel)?;
    level.learned_above_subqueries.extend(filtered.learned);
    Some(filtered.rows)
}

/// After a failure of ours: has PostgreSQL estimate what it was spared, and leaves it the rest.
pub fn restore_default_estimates(level: &mut QueryLevel) {
    let root = level.root;
    level
        .skipped
        .clauses
        .drain(..)
        .for_each(|clause| clause.set_norm_selec(None));
    let sized = level
        .skipped
        .rels
        .drain(..)
        .filter(|&spared| root.rels().any(|rel| rel == spared) && spared.rows() > 0.0);
    sized.for_each(|rel| root.set_baserel_size_estimates(rel));
    level.tables.clear();
    (level.is_sized, level.joins) = (true, Some(Box::default()));
}
