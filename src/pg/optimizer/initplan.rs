//! The values that a plan gets only when it runs: the statement's parameters, the results of initplans, and the columns
//! of an outer query.

use pgrx::pg_sys::{self, NodeTag, Oid, ParamKind, SubLinkType};

use super::root::Root;
use crate::pg::base::list::{self, items};
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::tree;

fn is_extern_param(expr: Expr) -> bool {
    let param = expr.cast::<pg_sys::Param>();
    param.is_some_and(|param| param.paramkind == ParamKind::PARAM_EXTERN)
}

/// Replaces the result of `(SELECT 3)` or `(SELECT $1)` with what is selected. Anything else is returned unchanged,
/// and so is `(SELECT NULL)`, which postgres_fdw sends for a value that it does not know yet.
pub fn inline_result<'p>(root: Root<'p>, expr: Expr<'p>) -> Expr<'p> {
    let is_value =
        |value: Expr| value.tag() == NodeTag::T_Const && value.constant().flatten().is_some();
    let selected = selected_expr(root, expr, SubLinkType::EXPR_SUBLINK)
        .filter(|&value| is_value(value) || is_extern_param(value));
    selected.unwrap_or(expr)
}

/// If `result` is the output of an initplan of this kind with no FROM or WHERE, returns the expression that it selects.
pub(super) fn selected_expr<'p>(
    root: Root<'p>,
    result: Expr,
    kind: SubLinkType::Type,
) -> Option<Expr<'p>> {
    let param = result.cast::<pg_sys::Param>();
    let param = param.filter(|param| param.paramkind == ParamKind::PARAM_EXEC)?;
    // SAFETY: each level that has been planned is listed, with its initplans, in the planner's memory.
    unsafe {
        let planned = items::<pg_sys::PlannerInfo>((*root.get().glob).subroots)
            .filter_map(|level| level.as_ref());
        let initplan = (root.enclosing().map(Root::get).chain(planned))
            .flat_map(|level| items::<pg_sys::SubPlan>(level.init_plans))
            .filter(|&initplan| (*initplan).subLinkType == kind)
            .find(|&initplan| pg_sys::list_member_int((*initplan).setParam, param.paramid))?;
        sole_output(root, &*initplan)
    }
}

/// Returns the expression that a subplan with no FROM or WHERE selects. It may be a call of a set-returning function.
pub(super) fn sole_output<'p>(root: Root<'p>, subplan: &pg_sys::SubPlan) -> Option<Expr<'p>> {
    // SAFETY: a subplan is planned before it is listed, in the planner's memory. A plan is read as a `Result` only if it
    // has that tag.
    unsafe {
        let top = items::<pg_sys::Plan>((*root.get().glob).subplans)
            .nth(subplan.plan_id as usize - 1)?
            .as_ref()?;
        let source = if top.type_ == NodeTag::T_ProjectSet {
            top.lefttree.as_ref()?
        } else {
            top
        };
        let is_one_row = source.type_ == NodeTag::T_Result
            && source.lefttree.is_null()
            && source.qual.is_null()
            && (*std::ptr::from_ref(source).cast::<pg_sys::Result>())
                .resconstantqual
                .is_null();
        let mut entries = items::<pg_sys::TargetEntry>(top.targetlist);
        let entry = entries
            .next()
            .filter(|_| is_one_row && entries.len() == 0)?;
        Some(Expr::from_raw((*entry).expr.cast()))
    }
}

/// Whether the expression reads one of the statement's parameters, directly or as `(SELECT $1)`.
pub fn reads_extern_param<'p>(root: Root<'p>, expr: Expr<'p>) -> bool {
    let mut params = tree::params(expr).into_iter();
    params.any(|param| is_extern_param(inline_result(root, param)))
}

/// A table's column in an enclosing query level.
#[derive(Clone, Copy)]
pub struct OuterColumn {
    pub relation: Oid,
    pub attnum: i16,
    pub is_under_row_security: bool,
}

/// Returns the column whose value a correlated subquery gets through this parameter. Returns `None` for anything else,
/// and for the target of an UPDATE or a DELETE that a security-barrier view may filter.
pub fn outer_column(root: Root, expr: Expr) -> Option<OuterColumn> {
    let param = expr.strip_relabel().cast::<pg_sys::Param>();
    let param = param.filter(|param| param.paramkind == ParamKind::PARAM_EXEC)?;
    // SAFETY: while a subquery is planned, each enclosing level lists the values that it supplies in `plan_params`.
    // A column among them is one of that level's range table.
    root.enclosing().skip(1).find_map(|outer| unsafe {
        let mut supplied = items::<pg_sys::PlannerParamItem>(outer.get().plan_params);
        let item = supplied.find(|&item| (*item).paramId == param.paramid)?;
        let column = Expr::from_raw((*item).item).var()?;
        let rte = &*list::nth::<pg_sys::RangeTblEntry>(
            outer.query().rtable,
            (column.rti as usize).checked_sub(1)?,
        )?;
        let is_target = outer.query().resultRelation as u32 == column.rti;
        let is_plain = rte.rtekind == pg_sys::RTEKind::RTE_RELATION
            && (rte.securityQuals.is_null() || !is_target);
        (is_plain && column.attnum > 0).then_some(OuterColumn {
            relation: rte.relid,
            attnum: column.attnum,
            is_under_row_security: !rte.securityQuals.is_null(),
        })
    })
}
