//! The values that row security policies compare columns with, such as `current_setting('app.tenant')::int`.

use std::cell::Cell;

use pgrx::pg_sys::{self, NodeTag};

use super::initplan;
use super::root::{RangeTblEntry, Root};
use crate::pg::backend::{fallible, session, subtransaction};
use crate::pg::base::error_boundary::{Finally, quietly};
use crate::pg::base::list::items;
use crate::pg::nodes::{Expr, tree};

thread_local! {
    /// Whether a user's function is running for [`evaluate`]. It may plan a query on the table whose policy calls it.
    static IS_IN_USER_FUNCTION: Cell<bool> = const { Cell::new(false) };
}

/// Returns the conditions that policies add to a query level's tables.
pub fn conditions(root: Root) -> Vec<Expr> {
    // SAFETY: once a level is preprocessed, `securityQuals` is a list of lists of expressions in the planner's memory.
    unsafe {
        let entries = RangeTblEntry::list(root.query().rtable);
        let lists = entries.flat_map(|entry| items::<pg_sys::List>(entry.get().securityQuals));
        lists.flat_map(|list| Expr::list(list)).collect()
    }
}

/// Returns an expression with each `(SELECT ...)` replaced by what it selects, if it can be evaluated before the query
/// runs: it reads no column, table or parameter, and calls no volatile function.
pub fn inline_if_stable<'p>(root: Root<'p>, expr: Expr<'p>) -> Option<Expr<'p>> {
    if expr.contains_vars() || needs_enclosing_case(expr) {
        return None;
    }
    let selected = |param: Expr<'p>| Some((param, initplan::selected_expr(root, param)?));
    let swaps: Option<Vec<_>> = tree::params(expr).into_iter().map(selected).collect();
    let inlined = tree::replace_nodes(expr, &swaps?);
    let is_stable = |node: Expr| !node.is_known_only_at_execution();
    let has_no_aggregate = tree::vars(inlined).is_some_and(|vars| vars.is_empty());
    (has_no_aggregate && tree::descendants(inlined).into_iter().all(is_stable)).then_some(inlined)
}

/// Whether the expression reads the operand of a CASE or of an array cast that lies outside it.
fn needs_enclosing_case(expr: Expr) -> bool {
    match expr.tag() {
        NodeTag::T_CaseTestExpr => true,
        NodeTag::T_CaseExpr | NodeTag::T_ArrayCoerceExpr => false,
        _ => tree::children(expr).into_iter().any(needs_enclosing_case),
    }
}

/// Evaluates a result of [`inline_if_stable`] to a `Const`. Returns `None` if that fails, since the query itself may
/// never need the value.
///
/// Only a subtransaction can undo a user's function, and on a standby a conflict with recovery would end the session
/// if it arrived inside one. So no user's function is run there.
pub fn evaluate<'p>(root: Root<'p>, expr: Expr<'p>) -> Option<Expr<'p>> {
    // SAFETY: the tree is a copy that needs nothing from a plan, and its value is copied into the planner's memory.
    let run = || unsafe {
        let (node, typmod) = (expr.raw().cast(), pg_sys::exprTypmod(expr.raw()));
        let evaluate =
            || pg_sys::evaluate_expr(node, expr.declared_type(), typmod, expr.collation());
        Expr::from_raw(root.memory().enter(|| quietly(evaluate)).cast())
    };
    if tree::is_built_in_code(expr) && !runs_queries(expr) {
        return fallible::ignoring_errors(run);
    }
    // SAFETY: the call only reads this backend's state.
    let has_snapshot = unsafe { pg_sys::ActiveSnapshotSet() };
    if !has_snapshot || session::is_standby() || IS_IN_USER_FUNCTION.replace(true) {
        return None;
    }
    let _leave = Finally(|| IS_IN_USER_FUNCTION.set(false));
    subtransaction::try_while_planning(run)
}

/// Whether the tree may call a built-in function that runs SQL, such as `table_to_xml`. None of those is parallel safe.
fn runs_queries(expr: Expr) -> bool {
    // SAFETY: a catalog lookup of a function that the tree calls.
    let parallel = |function| unsafe { pg_sys::func_parallel(function) } as u8;
    (tree::functions(expr).into_iter())
        .any(|function| parallel(function) != pg_sys::PROPARALLEL_SAFE)
}

/// Returns a parameter of the expression's type, for estimation only, whose value is not known.
pub fn unknown_value<'p>(root: Root<'p>, expr: Expr<'p>) -> Expr<'p> {
    // SAFETY: the new node is in the planner's memory. Its other fields may be zero, and no statement has a `$0`.
    root.memory().enter(|| unsafe {
        let param = pg_sys::palloc0(size_of::<pg_sys::Param>()).cast::<pg_sys::Param>();
        ((*param).xpr.type_, (*param).paramkind) =
            (NodeTag::T_Param, pg_sys::ParamKind::PARAM_EXTERN);
        ((*param).paramtype, (*param).paramcollid) = (expr.declared_type(), expr.collation());
        (*param).paramtypmod = -1;
        Expr::from_raw(param.cast())
    })
}
