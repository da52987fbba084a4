//! Recognising a query for one row of one table, for which no model could improve on PostgreSQL's estimate.

use crate::pg::nodes::ExprKind::{Binary, Constant, Parameter};
use crate::pg::nodes::{Expr, ExprKind, Var};
use crate::pg::optimizer::{Rel, Root};

/// Whether the table is all that the query level reads, and WHERE equates a unique column with a value.
pub fn is_key_lookup(root: Root, rel: Rel) -> bool {
    root.quals_of_sole_rel(rel).is_some_and(|quals| {
        let mut keys = rel.unique_columns();
        keys.any(|key| quals.clone().any(|qual| equates_with_value(qual, key)))
    })
}

fn equates_with_value(qual: Expr, key: Var) -> bool {
    let Binary(binary) = ExprKind::of(qual) else {
        return false;
    };
    let is_value = |expr| matches!(ExprKind::of(expr), Constant(_) | Parameter);
    let is_pair = |column: Expr, value| column.var() == Some(key) && is_value(value);
    (is_pair(binary.left, binary.right) || is_pair(binary.right, binary.left))
        && binary.is_equality()
}
