//! Matches a key of GROUP BY or DISTINCT to a model's column.

use crate::estimate::scan::ScanEstimate;
use crate::pg::nodes::Expr;
use crate::pg::optimizer::Root;

/// A grouping key that is one of a model's columns.
#[derive(Clone, Copy)]
pub struct LearnedKey<'a> {
    pub table: &'a ScanEstimate<'a>,
    pub column: usize,
}

impl<'a> LearnedKey<'a> {
    /// Returns `None` unless the table's model has the key, and the user may see its values.
    pub fn new(root: Root, table: &'a ScanEstimate<'a>, key: Expr) -> Option<Self> {
        let (serving, rel) = (&table.scan.serving, table.scan.rel);
        let column = serving.column_of(rel, key)?;
        serving
            .is_visible(root, rel, 1 << column, &[])
            .then_some(Self { table, column })
    }
}
