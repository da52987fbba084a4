//! Setting the rows of a query level's tables and subqueries.

use rustc_hash::FxHashMap;

use super::query_level::{self, BaseRelSize, QueryLevel};
use super::{corrections, origins, overrides};
use crate::estimate::scan::ScanEstimate;

/// The sums over the children of an inheritance parent or a UNION ALL.
#[derive(Default)]
struct Children {
    rows: f64,
    scans: u32,
    are_any_replaced: bool,
}

/// Replaces the rows of all the level's base relations, on the first call only, and returns whether it replaced any.
/// They are all sized at once, because the cost of a parameterised path depends on the rows of other relations.
///
/// A table gets its tuples, times the model's selectivity for the learned clauses, times PostgreSQL's for the rest. A
/// parent gets the sum of its children. A relation with no model and no correction keeps PostgreSQL's rows.
pub fn set_base_rel_sizes(level: &mut QueryLevel) -> bool {
    if std::mem::replace(&mut level.is_sized, true) {
        return false;
    }
    let (root, overrides) = (level.root, overrides::of(level.root));
    level.tables.retain(|table| !table.rel.is_removed());
    level.skipped.clear_selectivities();
    let mut children_by_parent = FxHashMap::<u32, Children>::default();
    // In reverse, so that children come before their parents.
    for rel in root.rels().rev().filter(|rel| !rel.is_dummy()) {
        let rti = rel.rti();
        let (learned_rows, scans) = if let Some(sum) = children_by_parent.get(&rti) {
            (sum.are_any_replaced.then_some(sum.rows), sum.scans)
        } else if let Some(table) = level.table_mut(rel) {
            (table.estimate(root).map(ScanEstimate::rows), 1)
        } else {
            (origins::filtered_subquery_rows(level, rel), 1)
        };
        if learned_rows.is_some() {
            overrides::report(root, |report| report.is_learned = true);
        } else if level.skipped.rels.contains(&rel) {
            // The model cannot serve after all, so PostgreSQL must make the estimate that it skipped.
            root.set_baserel_size_estimates(rel);
        }
        let corrected_rows = corrections::corrected_rows(level, rel, learned_rows, &overrides);
        let new_rows = corrected_rows.or(learned_rows);
        if let Some(rows) = new_rows {
            rel.set_rows(rows);
            level.sizes.push(BaseRelSize { rti, rows, scans });
        }
        if let Some(parent) = root.parent_of(rel) {
            let sum = children_by_parent.entry(parent.rti()).or_default();
            sum.rows += new_rows.unwrap_or(rel.rows());
            sum.scans += scans;
            sum.are_any_replaced |= new_rows.is_some();
        }
    }
    level.skipped.rels.clear();
    let has_replaced = !level.sizes.is_empty();
    if has_replaced {
        query_level::mark_rows_replaced(root);
    }
    has_replaced
}
