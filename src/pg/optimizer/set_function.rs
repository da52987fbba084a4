//! A sub-select that only calls a set-returning function, as in `org IN (SELECT my_orgs())`, read as an array.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid};

use super::initplan;
use super::root::Root;
use crate::pg::base::list::{items, list_of};
use crate::pg::nodes::{Expr, ExprKind, tree};

/// The most rows of a function that are kept.
const MAX_ROWS: usize = 1000;

/// `operand IN (SELECT selected)`, where the sub-select has no FROM or WHERE and reads no outer column.
pub struct InSubselect<'p> {
    comparison: Expr<'p>,
    param: Expr<'p>,
    pub selected: Expr<'p>,
}

impl<'p> InSubselect<'p> {
    pub fn of(root: Root<'p>, expr: Expr<'p>) -> Option<Self> {
        let subplan = expr.cast::<pg_sys::SubPlan>()?;
        // SAFETY: an ANY subplan has its test.
        unsafe {
            if subplan.subLinkType != pg_sys::SubLinkType::ANY_SUBLINK
                || !subplan.parParam.is_null()
            {
                return None;
            }
            let comparison = Expr::from_raw(subplan.testexpr);
            // An operator may have been inlined to a call of a function, which cannot be applied to an array.
            comparison.cast::<pg_sys::OpExpr>()?;
            let ExprKind::Binary(binary) = ExprKind::of(comparison) else {
                return None;
            };
            let param = Some(binary.right.strip_relabel())
                .filter(|it| it.tag() == pg_sys::NodeTag::T_Param)?;
            let selected = initplan::sole_output(root, subplan)?;
            Some(Self {
                comparison,
                param,
                selected,
            })
        }
    }

    /// Returns the comparison with a `value` for what is selected, which is an array if that is a set.
    pub fn with_value(&self, value: Expr<'p>) -> Expr<'p> {
        let comparison = tree::replace_node(self.comparison, self.param, value);
        let Some(operator) = comparison
            .cast::<pg_sys::OpExpr>()
            .filter(|_| array_type(self.selected).is_some())
        else {
            return comparison;
        };
        // SAFETY: the operator has two arguments. The new node is in their memory context, and its other fields may be zero.
        comparison.memory().enter(|| unsafe {
            let any = pg_sys::palloc0(size_of::<pg_sys::ScalarArrayOpExpr>())
                .cast::<pg_sys::ScalarArrayOpExpr>();
            let operand = items::<pg_sys::Node>(operator.args).take(1);
            ((*any).xpr.type_, (*any).useOr) = (pg_sys::NodeTag::T_ScalarArrayOpExpr, true);
            ((*any).opno, (*any).opfuncid, (*any).inputcollid) =
                (operator.opno, operator.opfuncid, operator.inputcollid);
            (*any).args = list_of(operand.chain([value.raw()]));
            Expr::from_raw(any.cast())
        })
    }
}

/// For a call of a function that returns a set of scalars, returns the type of an array of them.
pub(super) fn array_type(expr: Expr) -> Option<Oid> {
    let element = expr
        .cast::<pg_sys::FuncExpr>()
        .filter(|call| call.funcretset)?
        .funcresulttype;
    // SAFETY: catalog lookups of a type that exists.
    unsafe {
        Some(pg_sys::get_array_type(element))
            .filter(|&array| array != Oid::INVALID && !pg_sys::type_is_rowtype(element))
    }
}

/// Runs a call that has an [`array_type`], and returns its rows as an array `Const` in the current memory context.
/// Returns `None` if there are too many.
///
/// # Safety
/// The call's arguments must need nothing from a plan, and the current memory context must last for `'p`.
pub(super) unsafe fn evaluate<'p>(call: Expr<'p>, array_type: Oid) -> Option<Expr<'p>> {
    let (element, collation) = (call.declared_type(), call.collation());
    // SAFETY: these are the steps of a function scan. The rows are copied before the executor's memory is freed.
    unsafe {
        let (outer, executor) = (pg_sys::CurrentMemoryContext, pg_sys::CreateExecutorState());
        let array = pg_sys::initArrayResult(element, outer, true);
        pg_sys::CurrentMemoryContext = (*executor).es_query_cxt;
        let (context, columns) = (
            pg_sys::CreateExprContext(executor),
            pg_sys::CreateTemplateTupleDesc(1),
        );
        pg_sys::TupleDescInitEntry(columns, 1, std::ptr::null(), element, -1, 0);
        pg_sys::fix_opfuncids(call.raw());
        let state = pg_sys::ExecInitTableFunctionResult(call.raw().cast(), context, null_mut());
        let arguments = (*pg_sys::CreateExprContext(executor)).ecxt_per_tuple_memory;
        let rows = pg_sys::ExecMakeTableFunctionResult(state, context, arguments, columns, false);
        let slot = pg_sys::MakeSingleTupleTableSlot(columns, &raw const pg_sys::TTSOpsMinimalTuple);
        while (*array).nelems as usize <= MAX_ROWS
            && pg_sys::tuplestore_gettupleslot(rows, true, false, slot)
        {
            pg_sys::slot_getsomeattrs_int(slot, 1);
            pg_sys::accumArrayResult(
                array,
                *(*slot).tts_values,
                *(*slot).tts_isnull,
                element,
                outer,
            );
        }
        pg_sys::ExecDropSingleTupleTableSlot(slot);
        pg_sys::tuplestore_end(rows);
        pg_sys::CurrentMemoryContext = outer;
        pg_sys::FreeExecutorState(executor);
        ((*array).nelems as usize <= MAX_ROWS).then(|| {
            let value = pg_sys::makeArrayResult(array, outer);
            Expr::from_raw(
                pg_sys::makeConst(array_type, -1, collation, -1, value, false, false).cast(),
            )
        })
    }
}
