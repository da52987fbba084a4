//! What one node of an expression does when it is evaluated, for deciding whether it is safe to evaluate.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid};

use super::expr::Expr;
use crate::pg::catalog::function::{is_built_in, is_internal};
use crate::pg::catalog::value::Value;
use crate::pg::catalog::{name_to_string, syscache};

/// A node that runs no code but PostgreSQL's own C functions.
pub enum Operation<'a> {
    /// A constant, where `None` is NULL.
    Constant(Option<Value<'a>>),
    /// A construct that calls no function on its arguments: `CASE`, `AND`, `ARRAY[...]`, `CURRENT_DATE` and the like.
    Syntax,
    /// A construct that compares its arguments in their type's default order: `GREATEST`, or a row comparison.
    Ordering,
    /// A call of the function with this name, perhaps as a cast.
    Function(String),
    /// A call of this operator.
    Operator(String),
    /// A call of this operator for each element of an array, as in `= ANY`.
    OperatorOnElements(String),
    /// A cast that prints its argument and reads it as another type.
    CastThroughText,
    /// A cast of an array. Its children are the array and the cast of one element.
    CastOfElements,
}

/// Returns the name of the operator that a node calls, if that is built in and its function is written in C.
fn operator_name(expr: Expr) -> Option<String> {
    let operator = Some(expr.operator()?).filter(|&operator| is_built_in(operator))?;
    let row = syscache::pg_operator(operator)?;
    is_internal(row.oprcode).then(|| name_to_string(&row.oprname))
}

/// Whether a text search configuration, or with `None` the session's default, has only the parser and the
/// dictionaries that came with the cluster. Any other may be an extension's code, or read a large file.
pub fn is_stock_text_search(configuration: Option<Oid>) -> bool {
    let is_stock = |object: Oid| object.to_u32() < pg_sys::FirstNormalObjectId;
    // SAFETY: the entry has `lenmap` lists, each of `len` dictionaries, and nothing here invalidates it.
    unsafe {
        let configuration = configuration.unwrap_or_else(|| pg_sys::getTSCurrentConfig(true));
        let entry = &*pg_sys::lookup_ts_config_cache(configuration);
        let mut lists = (0..entry.lenmap as usize).map(|token| &*entry.map.add(token));
        is_stock(entry.prsId)
            && lists.all(|list| (0..list.len as usize).all(|nth| is_stock(*list.dictIds.add(nth))))
    }
}

/// Classifies one node, ignoring its children. Returns `None` if it may run other code, or is of an unlisted kind.
pub fn classify(expr: Expr) -> Option<Operation> {
    use NodeTag::*;
    Some(match expr.tag() {
        T_Const => Operation::Constant(expr.constant()?),
        T_FuncExpr => {
            let function = expr.cast::<pg_sys::FuncExpr>()?.funcid;
            let row = is_internal(function).then(|| syscache::pg_proc(function))??;
            Operation::Function(name_to_string(&row.proname))
        }
        T_OpExpr | T_DistinctExpr | T_NullIfExpr => Operation::Operator(operator_name(expr)?),
        T_ScalarArrayOpExpr => Operation::OperatorOnElements(operator_name(expr)?),
        T_RowCompareExpr if expr.operators().into_iter().all(is_built_in) => Operation::Ordering,
        // Reading a domain, or an array of one, runs its check.
        T_CoerceViaIO if expr.has_built_in_type() => Operation::CastThroughText,
        T_ArrayCoerceExpr => Operation::CastOfElements,
        T_MinMaxExpr => Operation::Ordering,
        // CURRENT_SCHEMA can create the session's temporary schema.
        T_SQLValueFunction => {
            // SAFETY: the tag says that the node is one.
            let function = unsafe { expr.cast_unchecked::<pg_sys::SQLValueFunction>() }.op;
            (function != pg_sys::SQLValueFunctionOp::SVFOP_CURRENT_SCHEMA)
                .then_some(Operation::Syntax)?
        }
        T_BoolExpr | T_NullTest | T_BooleanTest | T_RelabelType | T_CaseExpr | T_CaseTestExpr
        | T_CoalesceExpr | T_ArrayExpr | T_SubscriptingRef => Operation::Syntax,
        _ => return None,
    })
}
