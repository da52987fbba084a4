//! Counting the groups that some keys form in a query level's rows, or in those of them that pass a further condition.

use super::joins;
use super::query_level::QueryLevel;
use crate::estimate::groups::count::{self, Groups};
use crate::estimate::groups::key::LearnedKey;
use crate::estimate::scan::ScanEstimate;
use crate::pg::nodes::{Expr, tree};
use crate::pg::optimizer::{Rel, Root, grouping};

/// A query level's rows with further conditions on one of its tables.
pub struct Narrowed<'p> {
    pub table: ScanEstimate<'p>,
    /// The fraction of the level's joined rows that pass.
    pub selectivity: f64,
}

/// Returns the one base relation that an expression reads, unless it has an aggregate or a window function.
pub fn sole_rel<'p>(root: Root<'p>, expr: Expr) -> Option<Rel<'p>> {
    let vars = tree::vars(expr)?;
    let rel = root.rel(vars.first()?.rti).filter(|rel| !rel.is_dummy())?;
    vars.iter().all(|var| var.rti == rel.rti()).then_some(rel)
}

/// Estimates a table with further conditions, and removes those from `conditions` that its model cannot take. Returns
/// `None` if none is left.
pub fn narrow<'p>(
    level: &mut QueryLevel<'p>,
    rel: Rel<'p>,
    conditions: &mut Vec<Expr<'p>>,
) -> Option<Narrowed<'p>> {
    let root = level.root;
    if root.has_joins() {
        joins::estimates(level);
    }
    level.table_mut(rel)?.estimate(root)?;
    let whole = level.estimated(rel)?;
    let table = whole.narrowed(root, conditions)?;
    let of_join = level
        .joins
        .as_ref()
        .and_then(|joins| joins.selectivity_in_whole_join(whole, &table));
    let selectivity = of_join.unwrap_or(table.rows() / whole.rows()).min(1.0);
    Some(Narrowed { table, selectivity })
}

/// Returns the number of groups that `keys` form in `rows` rows: ours if any key is learned, or else PostgreSQL's.
pub fn num_groups<'p>(level: &mut QueryLevel<'p>, keys: &[Expr<'p>], rows: f64) -> f64 {
    match GroupedRows::new(keys, rows).learned_groups(level, None) {
        Some(groups) => groups.count,
        None => grouping::estimate_num_groups(level.root, keys, rows),
    }
}

/// A query level's joined rows, and some keys to group them by.
#[derive(Clone, Copy)]
pub struct GroupedRows<'a, 'p> {
    pub keys: &'a [Expr<'p>],
    pub rows: f64,
    /// Whether the groups' sizes matter to an outer query level, which takes a larger sample than their number does.
    pub needs_sizes: bool,
}

impl<'a, 'p> GroupedRows<'a, 'p> {
    pub fn new(keys: &'a [Expr<'p>], rows: f64) -> Self {
        Self {
            keys,
            rows,
            needs_sizes: false,
        }
    }

    /// Estimates the groups in the rows, or in the `narrowed` part of them. Returns `None` unless some key is learned.
    pub fn learned_groups(
        self,
        level: &mut QueryLevel<'p>,
        narrowed: Option<&Narrowed<'p>>,
    ) -> Option<Groups> {
        let (keys, sampled) = (self.keys, count::sample_size(self.rows, self.needs_sizes));
        let root = level.root;
        let table_index = |&key: &Expr| level.table_index(sole_rel(root, key)?);
        let table_indexes: Vec<_> = keys.iter().map(table_index).collect();
        if table_indexes.iter().all(Option::is_none) {
            return None;
        }
        if root.has_joins() {
            joins::estimates(level);
        }
        // A parent was sized by the sum of its children, and may have no estimate of its own yet.
        for &index in table_indexes.iter().flatten() {
            level.tables[index].estimate(root);
        }
        let rows = self.rows * narrowed.map_or(1.0, |it| it.selectivity);
        let narrowed = narrowed.map(|it| &it.table);
        let (mut learned_keys, mut other_keys) = (Vec::new(), Vec::new());
        for (&key, index) in keys.iter().zip(table_indexes) {
            let table = index.and_then(|index| level.tables[index].estimated());
            let table = table.map(|table| {
                narrowed
                    .filter(|it| it.scan.rel == table.scan.rel)
                    .unwrap_or(table)
            });
            // A stale model does not know the groups of the table's new rows.
            let table = table.filter(|table| !table.scan.serving.change.is_stale());
            match table.and_then(|table| LearnedKey::new(root, table, key)) {
                Some(learned_key) => learned_keys.push(learned_key),
                None => other_keys.push(key),
            }
        }
        let joins = level.joins.as_deref_mut().filter(|_| root.has_joins());
        (!learned_keys.is_empty()).then(|| {
            Groups::new(
                root,
                joins,
                narrowed,
                learned_keys,
                &other_keys,
                rows,
                sampled,
            )
        })
    }
}
