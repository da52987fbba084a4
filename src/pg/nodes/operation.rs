//! What one node of an expression does when it is evaluated.
//!
//! SAFETY, for this whole file: as in `expr.rs`.

use std::ffi::c_void;

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{NodeTag, Oid};

use super::expr::Expr;
use crate::pg::base::{ffi, text};
use crate::pg::catalog::function::{is_built_in, is_internal};
use crate::pg::catalog::value::Value;

/// A node that runs no code but PostgreSQL's own C functions.
pub enum Operation {
    /// `None` is NULL.
    Constant(Option<Value>),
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

impl Expr {
    /// The expressions right beneath this one.
    pub fn parts(self) -> Vec<Self> {
        let mut parts = Vec::<Self>::new();
        let context = (&raw mut parts).cast();
        unsafe {
            pg_guard_ffi_boundary(|| ffi::expression_tree_walker(self.0, collect_parts, context))
        };
        parts
    }

    /// Whether its value comes only as the query runs: it is a parameter or a subquery, or volatile.
    pub fn is_decided_late(self) -> bool {
        use NodeTag::{T_AlternativeSubPlan, T_Param, T_SubPlan};
        matches!(self.tag(), T_Param | T_SubPlan | T_AlternativeSubPlan)
            || unsafe { pg_sys::contain_volatile_functions(self.0) }
    }

    /// `None` for a node that may run any other code, or that is of a kind not listed.
    pub fn operation(self) -> Option<Operation> {
        use NodeTag::*;
        Some(match self.tag() {
            T_Const => Operation::Constant(self.constant()?),
            T_FuncExpr => {
                let function = unsafe { self.read::<pg_sys::FuncExpr>() }.funcid;
                let name =
                    is_internal(function).then(|| unsafe { pg_sys::get_func_name(function) });
                Operation::Function(unsafe { text::owned(name?) }?)
            }
            T_OpExpr | T_DistinctExpr | T_NullIfExpr => Operation::Operator(operator_name(
                unsafe { self.read::<pg_sys::OpExpr>() }.opno,
            )?),
            T_ScalarArrayOpExpr => Operation::OperatorOnElements(operator_name(
                unsafe { self.read::<pg_sys::ScalarArrayOpExpr>() }.opno,
            )?),
            T_RowCompareExpr => {
                let operators = unsafe { self.read::<pg_sys::RowCompareExpr>() }.opnos;
                let mut operators = unsafe { crate::pg::base::list::oids(operators) }.into_iter();
                operators.all(is_built_in).then_some(Operation::Ordering)?
            }
            // Reading a domain, or an array of one, runs its check.
            T_CoerceViaIO if self.has_built_in_type() => Operation::CastThroughText,
            T_ArrayCoerceExpr => Operation::CastOfElements,
            T_MinMaxExpr => Operation::Ordering,
            // CURRENT_SCHEMA can create the session's temporary schema.
            T_SQLValueFunction => {
                let function = unsafe { self.read::<pg_sys::SQLValueFunction>() }.op;
                (function != pg_sys::SQLValueFunctionOp::SVFOP_CURRENT_SCHEMA)
                    .then_some(Operation::Syntax)?
            }
            T_BoolExpr | T_NullTest | T_BooleanTest | T_RelabelType | T_CaseExpr
            | T_CaseTestExpr | T_CoalesceExpr | T_ArrayExpr | T_SubscriptingRef => {
                Operation::Syntax
            }
            _ => return None,
        })
    }

    /// A domain is none.
    pub fn has_built_in_type(self) -> bool {
        is_built_in(unsafe { pg_sys::exprType(self.0) })
    }
}

fn operator_name(operator: Oid) -> Option<String> {
    (is_built_in(operator) && is_internal(unsafe { pg_sys::get_opcode(operator) }))
        .then(|| unsafe { text::owned(pg_sys::get_opname(operator)) })?
}

impl Value {
    /// `None` unless it is an `integer`.
    pub fn as_integer(self) -> Option<i32> {
        (self.kind == pg_sys::INT4OID).then(|| self.datum.value() as i32)
    }

    /// `None` unless it is a `regconfig`.
    pub fn as_text_search_configuration(self) -> Option<Oid> {
        (self.kind == pg_sys::REGCONFIGOID).then(|| Oid::from_u32(self.datum.value() as u32))
    }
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

/// A walker that adds to a `Vec` of expressions, and looks no deeper than into lists.
unsafe extern "C-unwind" fn collect_parts(node: *mut pg_sys::Node, parts: *mut c_void) -> bool {
    unsafe {
        if node.is_null() {
            return false;
        }
        if (*node).type_ == NodeTag::T_List {
            return ffi::expression_tree_walker(node, collect_parts, parts);
        }
        (*parts.cast::<Vec<Expr>>()).push(Expr(node));
        false
    }
}
