//! The values that row security policies compare columns with, such as `current_setting('app.tenant')::int`.

use std::cell::Cell;

use pgrx::pg_sys::{self, NodeTag, SubLinkType};

use super::root::{RangeTblEntry, Root};
use super::{initplan, set_function};
use crate::pg::backend::{fallible, guc, session, subtransaction};
use crate::pg::base::error_boundary::{Finally, quietly};
use crate::pg::base::list::items;
use crate::pg::nodes::{Expr, tree};

/// The deepest nesting of sub-selects that is followed.
const MAX_SUBSELECTS: usize = 4;
/// The query might never call a user's function, and so must not wait for the tables that it reads.
const NO_WAITING: &[(&str, &str)] = &[("lock_timeout", "1ms")];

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
/// runs: it reads no column, table or parameter, and calls no volatile function. A call of a set-returning function
/// stands for the array of its rows.
pub fn inline_if_stable<'p>(root: Root<'p>, expr: Expr<'p>) -> Option<Expr<'p>> {
    if expr.contains_vars() || needs_enclosing_case(expr) {
        return None;
    }
    let of_array = initplan::selected_expr(root, expr, SubLinkType::ARRAY_SUBLINK);
    let mut inlined = of_array
        .filter(|&set| set_function::array_type(set).is_some())
        .unwrap_or(expr);
    for _ in 0..MAX_SUBSELECTS {
        let selected = |param: Expr<'p>| {
            let value = initplan::selected_expr(root, param, SubLinkType::EXPR_SUBLINK);
            Some((param, value.filter(|&value| !returns_set(value))?))
        };
        let swaps: Option<Vec<_>> = tree::params(inlined).into_iter().map(selected).collect();
        inlined = tree::replace_nodes(inlined, &swaps?);
    }
    let is_stable = |node: Expr| !node.is_known_only_at_execution();
    let reads_no_row = tree::vars(inlined).is_some_and(|vars| vars.is_empty());
    let has_no_other_set = match set_function::array_type(inlined) {
        Some(_) => !tree::children(inlined).into_iter().any(returns_set),
        None => !returns_set(inlined),
    };
    (reads_no_row && has_no_other_set && tree::descendants(inlined).into_iter().all(is_stable))
        .then_some(inlined)
}

fn returns_set(expr: Expr) -> bool {
    // SAFETY: the function only walks the tree.
    unsafe { pg_sys::expression_returns_set(expr.raw()) }
}

/// Whether the expression reads the operand of a CASE or of an array cast that lies outside it.
fn needs_enclosing_case(expr: Expr) -> bool {
    match expr.tag() {
        NodeTag::T_CaseTestExpr => true,
        NodeTag::T_CaseExpr | NodeTag::T_ArrayCoerceExpr => false,
        _ => tree::children(expr).into_iter().any(needs_enclosing_case),
    }
}

/// Whether the executor evaluates only some of the node's children, depending on the others.
pub fn is_conditional(expr: Expr) -> bool {
    matches!(expr.tag(), NodeTag::T_CaseExpr | NodeTag::T_CoalesceExpr)
}

/// Whether the tree calls a user's function, or a built-in one that may run SQL, such as `table_to_xml`. None of the
/// latter is parallel safe.
pub fn may_run_user_code(expr: Expr) -> bool {
    // SAFETY: a catalog lookup of a function that the tree calls.
    let is_safe =
        |function| unsafe { pg_sys::func_parallel(function) } as u8 == pg_sys::PROPARALLEL_SAFE;
    !(tree::is_built_in_code(expr) && tree::functions(expr).into_iter().all(is_safe))
}

/// Evaluates a result of [`inline_if_stable`] to a `Const`. Returns `None` if that fails, since the query itself may
/// never need the value.
///
/// Only a subtransaction can undo a user's function, and on a standby a conflict with recovery would end the session
/// if it arrived inside one. So no user's function is run there.
pub fn evaluate<'p>(root: Root<'p>, expr: Expr<'p>) -> Option<Expr<'p>> {
    let run = || {
        // SAFETY: the tree is a copy that needs nothing from a plan, and its value is copied into the planner's memory.
        root.memory().enter(|| unsafe {
            if let Some(array_type) = set_function::array_type(expr) {
                return set_function::evaluate(expr, array_type);
            }
            let (node, typmod) = (expr.raw().cast(), pg_sys::exprTypmod(expr.raw()));
            Some(Expr::from_raw(
                pg_sys::evaluate_expr(node, expr.declared_type(), typmod, expr.collation()).cast(),
            ))
        })
    };
    if !may_run_user_code(expr) {
        return quietly(|| fallible::ignoring_errors(run))?;
    }
    // SAFETY: the call only reads this backend's state.
    let has_snapshot = unsafe { pg_sys::ActiveSnapshotSet() };
    if !has_snapshot || session::is_standby() || IS_IN_USER_FUNCTION.replace(true) {
        return None;
    }
    let _leave = Finally(|| IS_IN_USER_FUNCTION.set(false));
    // The rollback restores any setting that the function has changed, and so must come before `quietly` does.
    quietly(|| subtransaction::try_while_planning(|| guc::with_settings(NO_WAITING, run)))?
}

/// Returns a parameter that stands for a result of [`inline_if_stable`]. It is for estimation only, and never has a value.
pub fn unknown_value<'p>(root: Root<'p>, expr: Expr<'p>) -> Expr<'p> {
    // SAFETY: the new node is in the planner's memory, and its other fields may be zero.
    root.memory().enter(|| unsafe {
        let param = pg_sys::palloc0(size_of::<pg_sys::Param>()).cast::<pg_sys::Param>();
        ((*param).xpr.type_, (*param).paramkind) =
            (NodeTag::T_Param, pg_sys::ParamKind::PARAM_EXTERN);
        (*param).paramtype = set_function::array_type(expr).unwrap_or(expr.declared_type());
        ((*param).paramtypmod, (*param).paramcollid) = (-1, expr.collation());
        Expr::from_raw(param.cast())
    })
}
