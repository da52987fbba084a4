//! The values that a plan is given only when it runs: a statement's parameters and subqueries' results.
//!
//! SAFETY, for this whole file: as in `expr.rs`. A subquery that runs once is planned before the
//! level that uses it is sized.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, ParamKind};

use super::root::Root;
use crate::pg::base::list::items;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::tree;

fn is_of_statement(expression: Expr) -> bool {
    expression
        .cast::<pg_sys::Param>()
        .is_some_and(|parameter| parameter.paramkind == ParamKind::PARAM_EXTERN)
}

/// For the result of `(SELECT 3)` or `(SELECT $1)`, what is selected. Anything else is unchanged,
/// and so is `(SELECT NULL)`, which postgres_fdw sends for a value that it does not know yet.
pub fn inline_result<'p>(root: Root<'p>, expression: Expr<'p>) -> Expr<'p> {
    selected_value(root, expression).unwrap_or(expression)
}

fn selected_value<'p>(root: Root<'p>, result: Expr) -> Option<Expr<'p>> {
    let result = result
        .cast::<pg_sys::Param>()
        .filter(|result| result.paramkind == ParamKind::PARAM_EXEC)?;
    unsafe {
        let subquery = std::iter::successors(Some(root), |root| root.parent())
            .flat_map(|root| items::<pg_sys::SubPlan>(root.get().init_plans))
            .map(|subquery| &*subquery)
            .filter(|subquery| subquery.subLinkType == pg_sys::SubLinkType::EXPR_SUBLINK)
            .find(|subquery| pg_sys::list_member_int(subquery.setParam, result.paramid))?;
        let plan = items::<pg_sys::Plan>((*root.get().glob).subplans)
            .nth(subquery.plan_id as usize - 1)?;
        let gives_one_row = plan.as_ref()?.type_ == NodeTag::T_Result
            && (*plan).lefttree.is_null()
            && (*plan).qual.is_null()
            && (*plan.cast::<pg_sys::Result>()).resconstantqual.is_null();
        gives_one_row.then_some(())?;
        let entry = items::<pg_sys::TargetEntry>((*plan).targetlist).next()?;
        let selected = Expr::from_raw((*entry).expr.cast());
        let is_known =
            selected.tag() == NodeTag::T_Const && selected.constant().flatten().is_some();
        (is_known || is_of_statement(selected)).then_some(selected)
    }
}

pub fn reads_extern_param<'p>(root: Root<'p>, expression: Expr<'p>) -> bool {
    let mut parameters = tree::params(expression).into_iter();
    parameters.any(|parameter| is_of_statement(inline_result(root, parameter)))
}
