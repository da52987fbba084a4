//! Expression trees as SQL.

use std::ffi::CString;

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::restrict_info::RestrictInfo;
use super::root::Root;
use crate::pg::backend::subtransaction;
use crate::pg::base::error_boundary::require_command;
use crate::pg::base::list::items;
use crate::pg::base::text;
use crate::pg::nodes::expr::Expr;

/// Nodes that can be printed only from a finished plan, as `nodeToString` writes them.
const UNPRINTABLE: [&str; 3] = ["{SUBPLAN", "{ALTERNATIVESUBPLAN", "{PLACEHOLDERVAR"];

/// An expression that reads only the columns of `relation`, which it numbers 1.
pub fn expression(expression: Expr, relation: Oid) -> String {
    require_command();
    // SAFETY: the calls are those of `pg_get_expr`.
    unsafe {
        let context = pg_sys::deparse_context_for(pg_sys::get_rel_name(relation), relation);
        text::from_server_pointer(pg_sys::deparse_expression(
            expression.raw(),
            context,
            false,
            false,
        ))
        .unwrap_or_default()
    }
}

/// A clause of a planned query, with the names of its tables if it has several.
pub fn clause(root: Root, clause: RestrictInfo) -> String {
    require_command();
    let stored = clause.expression().serialise().into_bytes();
    let has = |node: &str| {
        stored
            .windows(node.len())
            .any(|window| window == node.as_bytes())
    };
    if UNPRINTABLE.into_iter().any(has) {
        return "(a condition with a subquery)".to_owned();
    }
    // So can the parameters that subqueries set; as a client's they print as $1.
    let printable = if has("{PARAM ") {
        let as_clients = String::from_utf8_lossy(&stored)
            .replace("{PARAM :paramkind 1 ", "{PARAM :paramkind 0 ");
        Expr::deserialise(&CString::new(as_clients).unwrap_or_default(), root.memory())
    } else {
        clause.expression()
    };
    let is_qualified = clause.relids().iter().count() > 1;
    // SAFETY: the calls are EXPLAIN's, on a statement that has only its range table.
    let print = || unsafe {
        let mut statement = pg_sys::PlannedStmt {
            rtable: root.query().rtable,
            ..Default::default()
        };
        let used = pg_sys::bms_add_range(
            std::ptr::null_mut(),
            1,
            items::<()>(statement.rtable).len() as i32,
        );
        let names = pg_sys::select_rtable_names_for_explain(statement.rtable, used);
        let context = pg_sys::deparse_context_for_plan_tree(&mut statement, names);
        text::from_server_pointer(pg_sys::deparse_expression(
            printable.raw(),
            context,
            is_qualified,
            false,
        ))
    };
    subtransaction::attempt(print)
        .ok()
        .flatten()
        .unwrap_or_else(|| "(a condition)".to_owned())
}
