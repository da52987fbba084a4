//! Tracing a subquery's column down to the table that it comes from, so that a filter or join on it is still learned.

use super::query_level::{self, QueryLevel, with_level};
use crate::estimate::budget::Budget;
use crate::estimate::scan::{Scan, ScanEstimate};
use crate::pg::nodes::{Var, tree};
use crate::pg::optimizer::{Arm, Rel, RestrictInfo, Root, grouping, subquery};

/// A column is traced through at most this many nested subqueries.
const MAX_DEPTH: usize = 8;

/// The table column that a subquery's column comes from, in the query level that scans the table.
#[derive(Clone, Copy)]
pub struct ColumnOrigin<'p> {
    pub root: Root<'p>,
    rel: Rel<'p>,
    pub attnum: i16,
    /// Whether GROUP BY or DISTINCT merged rows on the way up.
    pub is_merged: bool,
    /// Whether the table was joined to others on the way up, or is the largest of several arms.
    is_mixed: bool,
}

/// Whether the relation is a subquery whose rows a model affects.
pub fn is_learned_subquery(root: Root, rel: Rel) -> bool {
    let is_learned = |arm: &Arm| query_level::has_replaced_rows(arm.root);
    !rel.is_dummy() && subquery::arms(root, rel, 1).iter().any(is_learned)
}

/// Follows a subquery's column down to a table, through the largest arm of any set operation. Returns `None` if the
/// column is computed on the way.
pub fn trace(mut root: Root, mut column: Var) -> Option<ColumnOrigin> {
    let (mut is_merged, mut is_mixed) = (false, false);
    for _ in 0..MAX_DEPTH {
        let arms = subquery::arms(root, root.rel(column.rti)?, column.attnum);
        let arm = arms.iter().max_by(|a, b| a.rows.total_cmp(&b.rows))?;
        (root, column) = (arm.root, arm.output.var()?);
        let base_rels = root.rels().filter(|rel| rel.is_base_or_join());
        is_merged |= !arm.is_flattened && grouping::is_aggregated_or_distinct(root);
        is_mixed |= arms.len() > 1 || (!arm.is_flattened && base_rels.take(2).count() > 1);
        let rel = root.rel(column.rti)?;
        if root.table(rel).is_some() {
            return Some(ColumnOrigin {
                root,
                rel,
                attnum: column.attnum,
                is_merged,
                is_mixed,
            });
        }
    }
    None
}

impl<'p> ColumnOrigin<'p> {
    pub fn is_same_table(self, other: Self) -> bool {
        self.root == other.root && self.rel == other.rel
    }

    /// Lends `visit` the table's estimate, if it has one. `current` is the query level that the caller has borrowed.
    pub fn with_estimate<T>(
        self,
        current: &mut QueryLevel<'p>,
        visit: impl FnOnce(&ScanEstimate<'p>) -> Option<T>,
    ) -> Option<T> {
        let in_level = |level: &mut QueryLevel<'p>| {
            let table = level.table_mut(self.rel).filter(|_| !self.rel.is_dummy())?;
            visit(table.estimate(self.root)?)
        };
        match self.root == current.root {
            true => in_level(current),
            false => with_level(self.root, in_level)?,
        }
    }
}

/// Estimates a subquery that returns some of one table's rows, and has clauses of its own above it.
///
/// The table's model estimates the inner and outer clauses together. Dividing by its estimate for the inner ones
/// leaves the conditional selectivity of the outer ones. Returns `None` if no outer clause is learned.
pub fn filtered_subquery_rows<'p>(level: &mut QueryLevel<'p>, rel: Rel<'p>) -> Option<f64> {
    let root = level.root;
    if rel.clauses().len() == 0 || !is_learned_subquery(root, rel) {
        return None;
    }
    let plain_origin =
        |var| trace(root, var).filter(|origin| !origin.is_merged && !origin.is_mixed);
    let first_origin =
        |clause: RestrictInfo| plain_origin(*tree::vars(clause.expression())?.first()?);
    let table = rel.clauses().find_map(first_origin)?;
    let (relation, rti) = (table.root.table(table.rel)?.relation, table.rel.rti());
    let table_var = |var| {
        let ColumnOrigin { attnum, .. } =
            plain_origin(var).filter(|other| other.is_same_table(table))?;
        Some(Var { rti, attnum })
    };
    let translate = |clause| subquery::translate_clause(clause, relation, table_var);
    let with_copy = |clause| Some((clause, translate(clause)?));
    let mut translated: Vec<_> = rel.clauses().filter_map(with_copy).collect();

    let selectivity = table.with_estimate(level, |ScanEstimate { scan, learned, .. }| {
        let copies = translated.iter().map(|&(_, copy)| copy);
        let (clauses, serving) = (scan.learned_clauses().chain(copies), scan.serving.clone());
        // The inner clauses were learned, so their values may be evaluated again.
        let is_estimated =
            |clause: RestrictInfo| clause.has_selectivity() || scan.condition_of(clause).is_some();
        let budget = Budget::new(table.root);
        let both = Scan::read(
            table.root,
            table.rel,
            clauses,
            serving,
            budget,
            is_estimated,
        )
        .ok()?;
        translated.retain(|&(_, copy)| both.condition_of(copy).is_some_and(Result::is_ok));
        (!translated.is_empty() && learned.selectivity > 0.0)
            .then(|| both.estimate(both.conditions()).selectivity / learned.selectivity)
    })?;
    let learned: Vec<_> = translated.iter().map(|&(clause, _)| clause).collect();
    let others = rel.clauses().filter(|clause| !learned.contains(clause));
    let rows = rel.tuples() * selectivity.min(1.0) * root.selectivity(others, None);
    level.learned_above_subqueries.extend(learned);
    Some(rows)
}
