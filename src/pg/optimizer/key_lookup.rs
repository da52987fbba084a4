//! Telling a query that asks for one row of one table, before its clauses are sorted out.
//!
//! SAFETY, for this whole file: as in `rel.rs`. The level's WHERE clause is a list by now.

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;

use super::rel::Rel;
use super::root::Root;
use crate::pg::base::list::items;
use crate::pg::nodes::expr::{Expr, Var};
use crate::pg::nodes::expr_kind::ExprKind;

fn unique_column(index: &pg_sys::IndexOptInfo, rel: Rel) -> Option<Var> {
    (index.unique && index.nkeycolumns == 1 && index.indpred.is_null()).then(|| Var {
        rti: rel.rti(),
        attnum: unsafe { *index.indexkeys } as i16,
    })
}

fn equates(clause: Expr, key: Var) -> bool {
    let ExprKind::Binary(binary) = ExprKind::of(clause) else {
        return false;
    };
    let is_pair = |column: Expr, value: Expr| {
        column.var() == Some(key)
            && matches!(
                ExprKind::of(value),
                ExprKind::Constant(_) | ExprKind::Parameter
            )
    };
    (is_pair(binary.left, binary.right) || is_pair(binary.right, binary.left))
        && binary.is_equality()
}

/// Whether the table is all that the level reads, and a unique column of it is equated with a value.
/// PostgreSQL then expects one row, as any estimate would.
pub fn is_key_lookup(root: Root, rel: Rel) -> bool {
    // CREATE INDEX and CLUSTER plan a table with no query around it.
    let Some(from) = (unsafe { root.query().jointree.as_ref() }) else {
        return false;
    };
    let mut read = unsafe { items::<pg_sys::Node>(from.fromlist) };
    let is_only_this = read.len() == 1
        && read.all(|entry| unsafe {
            (*entry).type_ == NodeTag::T_RangeTblRef
                && (*entry.cast::<pg_sys::RangeTblRef>()).rtindex as u32 == rel.rti()
        });
    let is_list = unsafe { from.quals.as_ref() }.is_some_and(|all| all.type_ == NodeTag::T_List);
    is_only_this
        && is_list
        && unsafe { items::<pg_sys::IndexOptInfo>(rel.get().indexlist) }.any(|index| {
            let mut clauses = unsafe { Expr::list(from.quals.cast()) };
            unique_column(unsafe { &*index }, rel)
                .is_some_and(|key| clauses.any(|clause| equates(clause, key)))
        })
}
