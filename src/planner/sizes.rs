//! Setting the rows of a query level's tables and subqueries.

use rustc_hash::FxHashMap;

use super::query_level::{self, BaseRelSize, QueryLevel};
use super::{overrides, subquery_filters};
use crate::estimate::scan::ScanEstimate;
use crate::pg::optimizer::Rel;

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
    let root = level.root;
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
            (subquery_filters::filtered_rows(level, rel), 1)
        };
        if learned_rows.is_some() {
            overrides::report(root, |report| report.is_learned = true);
        } else if level.skipped.rels.contains(&rel) {
            // The model cannot serve after all, so PostgreSQL must make the estimate that it skipped.
            root.set_baserel_size_estimates(rel);
        }
        let is_parent = children_by_parent.contains_key(&rti);
        let corrected = (!is_parent).then(|| corrected_rows(level, rel, learned_rows));
        let new_rows = corrected.flatten().or(learned_rows);
        if let Some(rows) = new_rows {
            rel.set_rows(rows);
            if root.table(rel).is_none() && corrected.flatten().is_some() {
                rel.raise_tuples_to_rows();
            }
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

/// Returns the relation's rows times its correction, or `None` if it has none. The rows are `learned_rows`, or else
/// PostgreSQL's. The result is at least one row, and a correction takes no table past its tuples.
fn corrected_rows(level: &mut QueryLevel, rel: Rel, learned_rows: Option<f64>) -> Option<f64> {
    let root = level.root;
    let factor = Some(level.corrections.of_base_rel(root, rel)).filter(|&factor| factor != 1.0)?;
    let rows = learned_rows.unwrap_or(rel.rows()).max(1.0);
    let max_rows = root.table(rel).map_or(f64::MAX, |_| rel.tuples().max(rows));
    let corrected = (rows * factor).clamp(1.0, max_rows);
    if let (Some(table), Some(learned)) = (level.table_mut(rel), learned_rows)
        && learned > 0.0
    {
        table.scale(corrected / learned);
    }
    Some(corrected)
}
