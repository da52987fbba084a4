//! The values that a plan is given only when it runs: a statement's parameters and subqueries' results.
//!
//! SAFETY, for this whole file: as in `expr.rs`. A subquery that runs once is planned before the
//! level that uses it is sized.

use std::ffi::c_void;

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{NodeTag, ParamKind};

use super::root::Root;
use crate::pg::base::ffi;
use crate::pg::base::list::items;
use crate::pg::nodes::expr::Expr;

impl Expr {
    fn parameter<'a>(self) -> Option<&'a pg_sys::Param> {
        unsafe { ((*self.0).type_ == NodeTag::T_Param).then(|| &*self.0.cast()) }
    }

    /// The length of a list that is written out, as in `IN ($1, $2)`.
    pub fn listed(self) -> Option<f64> {
        let list = unsafe {
            ((*self.0).type_ == NodeTag::T_ArrayExpr).then(|| &*self.0.cast::<pg_sys::ArrayExpr>())
        }?;
        Some(unsafe { items::<pg_sys::Node>(list.elements) }.len() as f64)
    }

    /// Those of either kind.
    pub fn parameters(self) -> Vec<Self> {
        let mut found = Vec::new();
        unsafe { pg_guard_ffi_boundary(|| collect_parameters(self.0, (&raw mut found).cast())) };
        found
    }
}

impl Root {
    /// For the result of `(SELECT 3)` or `(SELECT $1)`, what is selected. Anything else is unchanged,
    /// and so is `(SELECT NULL)`, which postgres_fdw sends for a value that it does not know yet.
    pub fn through_subquery(self, expression: Expr) -> Expr {
        self.selected(expression).unwrap_or(expression)
    }

    fn selected(self, result: Expr) -> Option<Expr> {
        let result = result
            .parameter()
            .filter(|result| result.paramkind == ParamKind::PARAM_EXEC)?;
        unsafe {
            let subquery = std::iter::successors(Some(self), |root| root.parent())
                .flat_map(|root| items::<pg_sys::SubPlan>(root.get().init_plans))
                .map(|subquery| &*subquery)
                .filter(|subquery| subquery.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK)
                .find(|subquery| pg_sys::list_member_int(subquery.setParam, result.paramid))?;
            let plan = items::<pg_sys::Plan>((*self.get().glob).subplans)
                .nth(subquery.plan_id as usize - 1)?;
            let gives_one_row = plan.as_ref()?.type_ == NodeTag::T_Result
                && (*plan).lefttree.is_null()
                && (*plan).qual.is_null()
                && (*plan.cast::<pg_sys::Result>()).resconstantqual.is_null();
            gives_one_row.then_some(())?;
            let entry = items::<pg_sys::TargetEntry>((*plan).targetlist).next()?;
            let selected = Expr((*entry).expr.cast());
            let is_known =
                (*selected.0).type_ == NodeTag::T_Const && selected.constant().flatten().is_some();
            (is_known || is_of_statement(selected)).then_some(selected)
        }
    }

    /// Whether the statement is planned without values for the parameters that it may have.
    pub fn is_unbound(self) -> bool {
        unsafe { (*self.get().glob).boundParams.is_null() }
    }

    pub fn reads_statement_parameter(self, expression: Expr) -> bool {
        let mut parameters = expression.parameters().into_iter();
        parameters.any(|parameter| is_of_statement(self.through_subquery(parameter)))
    }
}

fn is_of_statement(expression: Expr) -> bool {
    expression
        .parameter()
        .is_some_and(|parameter| parameter.paramkind == ParamKind::PARAM_EXTERN)
}

/// A walker that adds to a `Vec<Expr>`. It has nothing to drop, so an error may jump over it.
unsafe extern "C-unwind" fn collect_parameters(
    node: *mut pg_sys::Node,
    found: *mut c_void,
) -> bool {
    unsafe {
        if node.is_null() {
            return false;
        }
        if (*node).type_ == NodeTag::T_Param {
            (*found.cast::<Vec<Expr>>()).push(Expr(node));
        }
        ffi::expression_tree_walker(node, collect_parameters, found)
    }
}
