//! Writing the rows of a level's tables, and the selectivities of the joins between them.

use rustc_hash::FxHashMap;

use super::level::{QueryLevel, WrittenRows};
use super::table::Table;
use crate::estimate::joins::{JoinEstimates, PairSelectivity};
use crate::estimate::scan::ScanEstimate;
use crate::pg::root::EntryId;

/// PostgreSQL's selectivities for the learned clauses would only be thrown away, and looking them up
/// takes about as long as our whole estimate. So at its first look at a table's statistics, it is told
/// that those clauses are always true. Gives whether that look is needless too.
pub fn spare_postgres(level: &mut QueryLevel, entry: EntryId) -> bool {
    let QueryLevel {
        root,
        tables,
        spared,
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
        places.find(|&at| tables[at].remains(*root) && root.entry_id(tables[at].rel) == entry)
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
    spared.clauses.extend(scan.learned());
    scan.learned()
        .for_each(|clause| clause.remember_selectivity(Some(1.0)));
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

/// Estimates every table at once, since the cost of a parameterised path depends on others' rows.
/// `is_late` if such a path may have been costed already. Does nothing the second time.
pub fn write_all(level: &mut QueryLevel, is_late: bool) {
    if std::mem::replace(&mut level.is_sized, true) {
        return;
    }
    let root = level.root;
    level.tables.retain(|table| table.remains(root));
    level
        .spared
        .clauses
        .drain(..)
        .for_each(|clause| clause.remember_selectivity(None));
    let mut by_parent = FxHashMap::<u32, Children>::default();
    // Children come before their parents.
    for rel in root.rels().rev().filter(|rel| !rel.is_dummy()) {
        let (ours, scans) = match (by_parent.get(&rel.number()), level.position(rel)) {
            (Some(children), _) => (
                children.are_any_ours.then_some(children.rows),
                children.scans,
            ),
            (None, Some(at)) => (level.tables[at].estimate(root).map(ScanEstimate::rows), 1),
            (None, None) => (None, 1),
        };
        if let Some(rows) = ours {
            rel.set_rows(rows);
            level.written.push(WrittenRows {
                number: rel.number(),
                rows,
                scans,
            });
        } else if level.spared.rels.contains(&rel) {
            root.estimate_size_again(rel);
        }
        if let Some(parent) = root.parent_of(rel) {
            let children = by_parent.entry(parent.number()).or_default();
            children.rows += ours.unwrap_or(rel.rows());
            children.scans += scans;
            children.are_any_ours |= ours.is_some();
        }
    }
    level.spared.rels.clear();
    level.were_sizes_late = is_late && !level.written.is_empty();
}

/// After a failure of ours: has PostgreSQL estimate what it was spared, and leaves it the rest.
pub fn give_back(level: &mut QueryLevel) {
    let root = level.root;
    level
        .spared
        .clauses
        .drain(..)
        .for_each(|clause| clause.remember_selectivity(None));
    let sized = level
        .spared
        .rels
        .drain(..)
        .filter(|&spared| root.rels().any(|rel| rel == spared) && spared.rows() > 0.0);
    sized.for_each(|rel| root.estimate_size_again(rel));
    level.tables.clear();
    (level.is_sized, level.joins) = (true, Some(Box::default()));
}

/// The estimates of the level's joins, which the first call builds.
pub fn joins(level: &mut QueryLevel) -> &mut JoinEstimates {
    write_all(level, false);
    let QueryLevel {
        root,
        tables,
        joins,
        ..
    } = level;
    joins.get_or_insert_with(|| {
        let sets: Vec<_> = tables
            .iter()
            .map(|table| join_set(table).map(str::to_owned))
            .collect();
        let is_shared = |at: &usize| {
            sets[*at].is_some() && sets.iter().filter(|&set| *set == sets[*at]).count() > 1
        };
        let joined: Vec<_> = (0..tables.len()).filter(is_shared).collect();
        // A parent has only the sum of its children so far.
        joined.iter().for_each(|&at| _ = tables[at].estimate(*root));
        let mut joins = Box::new(JoinEstimates::new(
            *root,
            joined.iter().filter_map(|&at| tables[at].estimated()),
        ));
        // PostgreSQL costs a hash or merge join by its clause's selectivity, not by the join's rows.
        // Telling it ours also spares it comparing two lists of common values.
        for PairSelectivity {
            rels: [left, right],
            class,
            selectivity,
        } in joins.pair_selectivities()
        {
            let equalities = root
                .equalities(left, right)
                .chain(root.equalities(right, left));
            equalities
                .filter(|clause| clause.class() == Some(class))
                .for_each(|clause| clause.remember_selectivity(Some(selectivity)));
        }
        joins
    })
}

fn join_set(table: &Table) -> Option<&str> {
    let place = table.serving().ok()?.bound.join_place.as_ref()?;
    (table.rel.is_top() && !table.rel.is_dummy()).then_some(&place.set)
}
