//! Tracing a subquery's column down to the table that it comes from, so that a join on it is still learned.

use super::query_level::{self, QueryLevel, with_level};
use crate::estimate::scan::ScanEstimate;
use crate::pg::nodes::Var;
use crate::pg::optimizer::{Arm, Rel, Root, grouping, subquery};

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
}

/// Whether the relation is a subquery whose rows a model affects.
pub fn is_learned_subquery(root: Root, rel: Rel) -> bool {
    let is_learned = |arm: &Arm| query_level::has_replaced_rows(arm.root);
    !rel.is_dummy() && subquery::arms(root, rel, 1).iter().any(is_learned)
}

/// Follows a subquery's column down to a table, through the largest arm of any set operation. Returns `None` if the
/// column is computed on the way.
pub fn trace(mut root: Root, mut column: Var) -> Option<ColumnOrigin> {
    let mut is_merged = false;
    for _ in 0..MAX_DEPTH {
        let arms = subquery::arms(root, root.rel(column.rti)?, column.attnum);
        let arm = arms.iter().max_by(|a, b| a.rows.total_cmp(&b.rows))?;
        (root, column) = (arm.root, arm.output.var()?);
        is_merged |= !arm.is_flattened && grouping::is_aggregated_or_distinct(root);
        let rel = root.rel(column.rti)?;
        if root.table(rel).is_some() {
            return Some(ColumnOrigin {
                root,
                rel,
                attnum: column.attnum,
                is_merged,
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
