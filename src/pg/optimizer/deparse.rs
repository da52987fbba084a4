//! Printing a planned query's clauses as SQL.

use std::ffi::CString;

use pgrx::pg_sys;

use super::restrict_info::RestrictInfo;
use super::root::Root;
use crate::pg::backend::subtransaction;
use crate::pg::base::error_boundary::require_command;
use crate::pg::base::list::items;
use crate::pg::base::text;
use crate::pg::nodes::expr::Expr;

/// The nodes that can be printed only from a finished plan, as `nodeToString` writes them.
const UNPRINTABLE: [&str; 3] = ["{SUBPLAN", "{ALTERNATIVESUBPLAN", "{PLACEHOLDERVAR"];

/// Prints a clause of a planned query, with qualified column names if it reads several tables. A clause that cannot be
/// printed gets a description in parentheses.
pub fn clause(root: Root, clause: RestrictInfo) -> String {
    require_command();
    let serialised = clause.expression().serialise();
    let nodes = serialised.to_string_lossy();
    if UNPRINTABLE.iter().any(|node| nodes.contains(node)) {
        return "(a condition with a subquery)".to_owned();
    }
    // A `PARAM_EXEC` needs a finished plan too. As a `PARAM_EXTERN` it prints as $1.
    let printable = if nodes.contains("{PARAM ") {
        let nodes = nodes.replace("{PARAM :paramkind 1 ", "{PARAM :paramkind 0 ");
        Expr::deserialise(&CString::new(nodes).unwrap_or_default(), root.memory())
    } else {
        clause.expression()
    };
    let is_qualified = clause.relids().iter().count() > 1;
    // SAFETY: these are EXPLAIN's calls, which read only the statement's range table for such an expression.
    let print = || unsafe {
        let rtable = root.query().rtable;
        let mut statement = pg_sys::PlannedStmt {
            rtable,
            ..Default::default()
        };
        let all = pg_sys::bms_add_range(std::ptr::null_mut(), 1, items::<()>(rtable).len() as i32);
        let names = pg_sys::select_rtable_names_for_explain(rtable, all);
        let context = pg_sys::deparse_context_for_plan_tree(&mut statement, names);
        let sql = pg_sys::deparse_expression(printable.raw(), context, is_qualified, false);
        text::from_server_pointer(sql)
    };
    let sql = subtransaction::attempt(print).ok().flatten();
    sql.unwrap_or_else(|| "(a condition)".to_owned())
}
