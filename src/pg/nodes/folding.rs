//! Finding out whether a custom plan could raise an error that the generic plan does not.
//!
//! Given the parameters' values, the planner folds `100 / $1` even inside `CASE WHEN v < 0 THEN 100 / $1 END`. The
//! generic plan evaluates that arm only for a row that reaches it.

use std::ffi::c_void;

use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::base::ffi;

/// What a walk has found in the expression that it is in.
#[derive(Clone, Copy, Default)]
struct Found {
    is_conditional: bool,
    has_param: bool,
    has_column: bool,
}

/// Whether a `CASE` or a `COALESCE` in some queries has a call that may fail, and that reads parameters but no column.
///
/// # Safety
/// `queries` must be a query, or a list of them.
pub(in crate::pg) unsafe fn has_conditional_call_on_params(queries: *mut Node) -> bool {
    let mut found = Found::default();
    // SAFETY: the caller's promise. `found` outlives the walk, and the boundary turns an error into a panic.
    unsafe { pg_guard_ffi_boundary(|| walk(queries, (&raw mut found).cast())) }
}

/// # Safety
/// `outer` must point to a [`Found`], and the call must be inside `pg_guard_ffi_boundary`.
unsafe extern "C-unwind" fn walk(node: *mut Node, outer: *mut c_void) -> bool {
    /// A leakproof function raises no error that depends on its arguments.
    unsafe extern "C-unwind" fn may_fail(function: Oid, _unused: *mut c_void) -> bool {
        // SAFETY: a catalog lookup, from a frame that has nothing to drop.
        unsafe { !ffi::get_func_leakproof(function) }
    }
    // SAFETY: the caller's promise. Each node is cast to the struct that its tag names.
    unsafe {
        let (Some(tag), outer) = (
            node.as_ref().map(|node| node.type_),
            &mut *outer.cast::<Found>(),
        ) else {
            return false;
        };
        let mut own = Found {
            is_conditional: outer.is_conditional
                || matches!(tag, NodeTag::T_CaseExpr | NodeTag::T_CoalesceExpr),
            has_param: tag == NodeTag::T_Param
                && (*node.cast::<pg_sys::Param>()).paramkind == pg_sys::ParamKind::PARAM_EXTERN,
            has_column: tag == NodeTag::T_Var,
        };
        let is_below = match tag {
            NodeTag::T_Query => ffi::query_tree_walker(node.cast(), walk, (&raw mut own).cast(), 0),
            _ => ffi::expression_tree_walker(node, walk, (&raw mut own).cast()),
        };
        outer.has_param |= own.has_param;
        outer.has_column |= own.has_column;
        let is_folded = own.is_conditional && own.has_param && !own.has_column;
        is_below
            || (is_folded && ffi::check_functions_in_node(node, may_fail, std::ptr::null_mut()))
    }
}
