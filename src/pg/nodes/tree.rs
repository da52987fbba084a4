//! Walking and copying whole expression trees. Nothing here looks inside a subquery.

use std::ffi::c_void;

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{NodeTag, Oid};

use super::expr::{Expr, Var};
use crate::pg::base::ffi;
use crate::pg::base::list::items;
use crate::pg::catalog::function::is_built_in;
use crate::pg::catalog::types::is_enum;

/// Calls `visit` on each node, parents first, and on a node's children only if it returns true.
///
/// `visit` runs below PostgreSQL's own frames. So it must not panic, and an error may jump over it.
fn walk<'a, F: FnMut(Expr<'a>) -> bool>(expr: Expr<'a>, mut visit: F) {
    unsafe extern "C-unwind" fn walker<'a, F: FnMut(Expr<'a>) -> bool>(
        node: *mut pg_sys::Node,
        visit: *mut c_void,
    ) -> bool {
        // SAFETY: `visit` is the closure that `walk` passed, and each node lives as long as the top one.
        unsafe {
            !node.is_null()
                && ((*node).type_ == NodeTag::T_List || (*visit.cast::<F>())(Expr::from_raw(node)))
                && ffi::expression_tree_walker(node, walker::<F>, visit)
        }
    }
    // SAFETY: no frame inside the boundary has anything to drop.
    unsafe { pg_guard_ffi_boundary(|| walker::<F>(expr.raw(), (&raw mut visit).cast())) };
}

/// Returns the nodes that pass a test, which must not call PostgreSQL.
fn find<'a>(expr: Expr<'a>, is_wanted: impl Fn(Expr) -> bool) -> Vec<Expr<'a>> {
    let mut found = Vec::new();
    walk(expr, |node| {
        found.extend(is_wanted(node).then_some(node));
        true
    });
    found
}

/// Returns the node's immediate children, such as a call's arguments.
pub fn children(expr: Expr) -> Vec<Expr> {
    let mut children = Vec::new();
    walk(expr, |node| {
        children.extend((node != expr).then_some(node));
        node == expr
    });
    children
}

/// Returns the node and all those below it, breadth first.
pub fn descendants(expr: Expr) -> Vec<Expr> {
    let (mut nodes, mut expanded) = (vec![expr], 0);
    while let Some(&node) = nodes.get(expanded) {
        nodes.extend(children(node));
        expanded += 1;
    }
    nodes
}

/// Returns the `Param` nodes: both the statement's parameters and those that the executor sets.
pub fn params(expr: Expr) -> Vec<Expr> {
    find(expr, |node| node.tag() == NodeTag::T_Param)
}

/// Returns the columns that the tree reads, or `None` if it has an aggregate, a window function or a placeholder.
pub fn vars(expr: Expr) -> Option<Vec<Var>> {
    let flags = pg_sys::PVC_INCLUDE_AGGREGATES
        | pg_sys::PVC_INCLUDE_WINDOWFUNCS
        | pg_sys::PVC_INCLUDE_PLACEHOLDERS;
    // SAFETY: `pull_var_clause` returns a list of the tree's own nodes.
    let found = unsafe { Expr::list(pg_sys::pull_var_clause(expr.raw(), flags as i32)) };
    found
        .map(|node| node.var().filter(|_| node.is_var()))
        .collect()
}

/// Returns the functions that the tree calls, including those behind operators and casts.
pub fn functions(expr: Expr) -> Vec<Oid> {
    unsafe extern "C-unwind" fn add(function: Oid, found: *mut c_void) -> bool {
        // SAFETY: `found` is the vector that `functions` passed.
        unsafe { (*found.cast::<Vec<Oid>>()).push(function) };
        false
    }
    let mut found = Vec::<Oid>::new();
    walk(expr, |node| {
        // SAFETY: `walk` is inside a boundary, and this closure has nothing to drop.
        unsafe { ffi::check_functions_in_node(node.raw(), add, (&raw mut found).cast()) };
        true
    });
    found
}

/// Whether the tree calls a function that is not built in, perhaps through an operator or a cast.
pub fn calls_user_function(expr: Expr) -> bool {
    !functions(expr).into_iter().all(is_built_in)
}

/// Whether evaluating the tree runs no user's code, not even a domain's check.
pub fn is_built_in_code(expr: Expr) -> bool {
    // The input function of an array or a record runs those of its elements, and their domains' checks.
    let parses_user_type =
        |node: Expr| node.tag() == NodeTag::T_CoerceViaIO && !node.has_built_in_type();
    let conversions = find(expr, |node| {
        matches!(
            node.tag(),
            NodeTag::T_CoerceToDomain | NodeTag::T_CoerceViaIO
        )
    });
    let runs_user_code =
        |node: Expr| node.tag() == NodeTag::T_CoerceToDomain || parses_user_type(node);
    !calls_user_function(expr) && !conversions.into_iter().any(runs_user_code)
}

/// Whether evaluating the tree runs no user's code, and depends on no setting.
pub fn is_built_in_and_immutable(expr: Expr) -> bool {
    is_built_in_code(expr) && expr.is_immutable()
}

/// Whether a stored tree's constants can still be printed, however their types have been altered since.
pub fn has_printable_constants(expr: Expr) -> bool {
    let constants = find(expr, |node| node.tag() == NodeTag::T_Const);
    let mut constants = constants
        .into_iter()
        .filter_map(Expr::cast::<pg_sys::Const>);
    constants.all(|constant| match constant.consttype {
        pg_sys::RECORDOID | pg_sys::RECORDARRAYOID => false,
        type_oid => is_built_in(type_oid) || is_enum(type_oid),
    })
}

/// Returns a copy of the tree, in the same memory context.
pub(in crate::pg) fn copy(expr: Expr) -> Expr {
    // SAFETY: `copyObject` takes any node.
    expr.memory()
        .enter(|| unsafe { Expr::from_raw(pg_sys::copyObjectImpl(expr.raw().cast()).cast()) })
}

/// Returns a copy in which `replacement` has taken the place of some nodes. It runs below PostgreSQL's own frames.
fn replace<'a, F: FnMut(Expr<'a>) -> Option<Expr<'a>>>(
    expr: Expr<'a>,
    mut replacement: F,
) -> Expr<'a> {
    unsafe extern "C-unwind" fn mutator<'a, F: FnMut(Expr<'a>) -> Option<Expr<'a>>>(
        node: *mut pg_sys::Node,
        replacement: *mut c_void,
    ) -> *mut pg_sys::Node {
        // SAFETY: `replacement` is the closure that `replace` passed, and each node lives as long as the top one.
        unsafe {
            let is_expr = !node.is_null() && (*node).type_ != NodeTag::T_List;
            match is_expr
                .then(|| (*replacement.cast::<F>())(Expr::from_raw(node)))
                .flatten()
            {
                Some(other) => other.raw(),
                None => ffi::expression_tree_mutator(node, mutator::<F>, replacement),
            }
        }
    }
    // SAFETY: no frame inside the boundary has anything to drop, and the copy is in the original's memory context.
    expr.memory().enter(|| unsafe {
        Expr::from_raw(pg_guard_ffi_boundary(|| {
            mutator::<F>(expr.raw(), (&raw mut replacement).cast())
        }))
    })
}

/// Returns a copy of the tree, for estimation only, with one node replaced by another of the same type.
pub fn replace_node<'a>(expr: Expr<'a>, old: Expr<'a>, new: Expr<'a>) -> Expr<'a> {
    replace_nodes(expr, &[(old, new)])
}

/// Like [`replace_node`], for several pairs of an old node and a new one.
pub fn replace_nodes<'a>(expr: Expr<'a>, swaps: &[(Expr<'a>, Expr<'a>)]) -> Expr<'a> {
    replace(expr, |node| {
        swaps
            .iter()
            .find_map(|&(old, new)| (old == node).then_some(new))
    })
}

/// Returns a copy of the tree, for estimation only, with an expression for each column. Returns `None` if there is none
/// for some column, or one whose type is not binary-coercible to the column's.
pub fn replace_vars<'a>(
    expr: Expr<'a>,
    replacement: impl Fn(Expr<'a>) -> Option<Expr<'a>>,
) -> Option<Expr<'a>> {
    vars(expr)?;
    let pair = |var: Expr<'a>| {
        let new = replacement(var)?;
        // SAFETY: a catalog lookup of two types.
        unsafe { pg_sys::IsBinaryCoercible(new.declared_type(), var.declared_type()) }
            .then_some((var, new))
    };
    let pairs: Vec<_> = find(expr, |node| node.is_var())
        .into_iter()
        .map(pair)
        .collect::<Option<_>>()?;
    Some(replace_nodes(expr, &pairs))
}

/// Returns `NOT condition`, in the same memory context.
pub fn negation(condition: Expr) -> Expr {
    // SAFETY: the new node points to the condition, which lives as long.
    condition
        .memory()
        .enter(|| unsafe { Expr::from_raw(pg_sys::make_notclause(condition.raw().cast()).cast()) })
}

/// Returns `operand IS NOT NULL`, in the same memory context.
pub fn is_not_null(operand: Expr) -> Expr {
    // SAFETY: the new node points to the operand, which lives as long, and its other fields may be zero.
    operand.memory().enter(|| unsafe {
        let test = pg_sys::palloc0(size_of::<pg_sys::NullTest>()).cast::<pg_sys::NullTest>();
        ((*test).xpr.type_, (*test).arg) = (NodeTag::T_NullTest, operand.raw().cast());
        (*test).nulltesttype = pg_sys::NullTestType::IS_NOT_NULL;
        Expr::from_raw(test.cast())
    })
}

/// Changes a tree over one table, in place, to read range table entry `rti` and other column numbers. Returns `None`
/// if `new_attnum` has no number for some column.
pub fn renumber_vars(
    expr: Expr,
    rti: u32,
    new_attnum: impl Fn(i16) -> Option<i16>,
) -> Option<Expr> {
    // SAFETY: with no flags, `pull_var_clause` returns only the tree's own `Var`s, whose numbers are plain data.
    unsafe {
        let vars = items::<pg_sys::Var>(pg_sys::pull_var_clause(expr.raw(), 0));
        // The parser can put one node in two places, so a zero `varnosyn` marks those that are done.
        for var in vars.clone().filter(|&var| (*var).varnosyn != 0) {
            ((*var).varno, (*var).varattno, (*var).varnosyn) =
                (rti as _, new_attnum((*var).varattno)?, 0);
        }
        vars.for_each(|var| ((*var).varnosyn, (*var).varattnosyn) = (rti, (*var).varattno));
    }
    Some(expr)
}

/// Returns a copy in which each `Var`, of whatever query level, reads range table entry 1. `attnum` gives its column.
pub fn copy_for_one_table<'a>(
    expr: Expr<'a>,
    attnum: impl Fn(Expr<'a>) -> Option<i16>,
) -> Option<Expr<'a>> {
    let copy = copy(expr);
    for node in find(copy, |node| node.is_var()) {
        let attnum = attnum(node)?;
        // SAFETY: the node is a `Var` of the new copy, which nothing else reads.
        let var = unsafe { &mut *node.raw().cast::<pg_sys::Var>() };
        (var.varno, var.varattno, var.varlevelsup) = (1, attnum, 0);
        (var.varnosyn, var.varattnosyn) = (1, attnum);
    }
    Some(copy)
}
