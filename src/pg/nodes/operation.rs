//! What one node of an expression does when it is evaluated.
//!
//! SAFETY, for this whole file: as in `expr.rs`.

use pgrx::pg_sys;
use pgrx::pg_sys::{NodeTag, Oid};

use super::expr::Expr;
use crate::pg::base::text;
use crate::pg::catalog::function::{is_built_in, is_internal};
use crate::pg::catalog::value::Value;

/// A node that runs no code but PostgreSQL's own C functions.
pub enum Operation<'a> {
    /// `None` is NULL.
    Constant(Option<Value<'a>>),
    /// A construct that calls no function on its parts: `CASE`, `AND`, `ARRAY[...]`, `CURRENT_DATE` and the like.
    Syntax,
    /// It compares its parts by their type's default order, as `GREATEST` and a row comparison do.
    Ordering,
    /// A call by this SQL name, which may be that of a cast.
    Function(String),
    /// A call of this operator.
    Operator(String),
    /// A call of this operator for each element of an array, as in `= ANY`.
    OperatorOnElements(String),
    /// A cast that prints its part and reads it as another type.
    CastThroughText,
    /// A cast of each element of its first part, by its second.
    CastOfElements,
}

fn operator_name(operator: Oid) -> Option<String> {
    (is_built_in(operator) && is_internal(unsafe { pg_sys::get_opcode(operator) }))
        .then(|| unsafe { text::from_server_pointer(pg_sys::get_opname(operator)) })?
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
            && lists.all(|list| (0..list.len as usize).all(|at| is_stock(*list.dictIds.add(at))))
    }
}

/// `None` for a node that may run any other code, or that is of a kind not listed.
pub fn classify(expr: Expr) -> Option<Operation> {
    use NodeTag::*;
    Some(match expr.tag() {
        T_Const => Operation::Constant(expr.constant()?),
        T_FuncExpr => {
            let function = unsafe { expr.cast_unchecked::<pg_sys::FuncExpr>() }.funcid;
            let name = is_internal(function).then(|| unsafe { pg_sys::get_func_name(function) });
            Operation::Function(unsafe { text::from_server_pointer(name?) }?)
        }
        T_OpExpr | T_DistinctExpr | T_NullIfExpr => Operation::Operator(operator_name(
            unsafe { expr.cast_unchecked::<pg_sys::OpExpr>() }.opno,
        )?),
        T_ScalarArrayOpExpr => Operation::OperatorOnElements(operator_name(
            unsafe { expr.cast_unchecked::<pg_sys::ScalarArrayOpExpr>() }.opno,
        )?),
        T_RowCompareExpr => {
            let operators = unsafe { expr.cast_unchecked::<pg_sys::RowCompareExpr>() }.opnos;
            let mut operators = unsafe { crate::pg::base::list::oids(operators) }.into_iter();
            operators.all(is_built_in).then_some(Operation::Ordering)?
        }
        // Reading a domain, or an array of one, runs its check.
        T_CoerceViaIO if expr.has_built_in_type() => Operation::CastThroughText,
        T_ArrayCoerceExpr => Operation::CastOfElements,
        T_MinMaxExpr => Operation::Ordering,
        // CURRENT_SCHEMA can create the session's temporary schema.
        T_SQLValueFunction => {
            let function = unsafe { expr.cast_unchecked::<pg_sys::SQLValueFunction>() }.op;
            (function != pg_sys::SQLValueFunctionOp::SVFOP_CURRENT_SCHEMA)
                .then_some(Operation::Syntax)?
        }
        T_BoolExpr | T_NullTest | T_BooleanTest | T_RelabelType | T_CaseExpr | T_CaseTestExpr
        | T_CoalesceExpr | T_ArrayExpr | T_SubscriptingRef => Operation::Syntax,
        _ => return None,
    })
}
