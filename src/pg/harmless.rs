//! Which nodes of an expression may be run on a model's values: those that only compute.
//!
//! SAFETY, for this whole file: as in `expr.rs`.

use std::ffi::{CStr, c_void};

use pgrx::pg_sys::{self, NodeTag, Oid, ffi::pg_guard_ffi_boundary};

use super::datum::Value;
use super::expr::Expr;
use super::function::is_built_in;
use super::types::base_type;
use super::unbound;

/// Stable functions that read nothing but their arguments, the clock and settings. So does any that
/// is for a date or a time. Others can run queries and take locks.
const HARMLESS_STABLE: [u32; 17] = [
    pg_sys::F_NOW,
    pg_sys::F_STATEMENT_TIMESTAMP,
    pg_sys::F_TRANSACTION_TIMESTAMP,
    pg_sys::F_TO_DATE,
    pg_sys::F_TO_NUMBER,
    pg_sys::F_TO_TIMESTAMP_TEXT_TEXT,
    pg_sys::F_CONCAT,
    pg_sys::F_CONCAT_WS,
    pg_sys::F_ARRAY_TO_STRING_ANYARRAY_TEXT,
    pg_sys::F_ARRAY_TO_STRING_ANYARRAY_TEXT_TEXT,
    pg_sys::F_TO_TSQUERY_TEXT,
    pg_sys::F_PLAINTO_TSQUERY_TEXT,
    pg_sys::F_PHRASETO_TSQUERY_TEXT,
    pg_sys::F_WEBSEARCH_TO_TSQUERY_TEXT,
    pg_sys::F_TO_TSVECTOR_TEXT,
    pg_sys::F_TS_MATCH_TT,
    pg_sys::F_TS_MATCH_TQ,
];
/// One call of these can take a gigabyte or many seconds, for short arguments.
const UNBOUNDED: [u32; 9] = [
    pg_sys::F_REPEAT,
    pg_sys::F_LPAD_TEXT_INT4,
    pg_sys::F_LPAD_TEXT_INT4_TEXT,
    pg_sys::F_RPAD_TEXT_INT4,
    pg_sys::F_RPAD_TEXT_INT4_TEXT,
    pg_sys::F_ARRAY_FILL_ANYELEMENT__INT4,
    pg_sys::F_ARRAY_FILL_ANYELEMENT__INT4__INT4,
    pg_sys::F_FACTORIAL,
    pg_sys::F_FORMAT_TEXT_ANY,
];
const TIMES: [Oid; 6] = [
    pg_sys::DATEOID,
    pg_sys::TIMEOID,
    pg_sys::TIMETZOID,
    pg_sys::TIMESTAMPOID,
    pg_sys::TIMESTAMPTZOID,
    pg_sys::INTERVALOID,
];
/// A function that is handed a relation may lock it or call its key's functions, and a record may
/// hold any type.
const NOT_PLAIN: [Oid; 5] = [
    pg_sys::OIDOID,
    pg_sys::REGCLASSOID,
    pg_sys::REGCLASSARRAYOID,
    pg_sys::RECORDOID,
    pg_sys::RECORDARRAYOID,
];

impl Expr {
    /// The expressions right beneath this one.
    pub fn parts(self) -> Vec<Self> {
        let mut parts = Vec::<Self>::new();
        let context = (&raw mut parts).cast();
        unsafe {
            pg_guard_ffi_boundary(|| {
                unbound::expression_tree_walker(self.0, collect_parts, context)
            })
        };
        parts
    }

    /// Whether its value comes only as the query runs: it is a parameter or a subquery, or volatile.
    pub fn is_decided_late(self) -> bool {
        use NodeTag::{T_AlternativeSubPlan, T_Param, T_SubPlan};
        matches!(self.tag(), T_Param | T_SubPlan | T_AlternativeSubPlan)
            || unsafe { pg_sys::contain_volatile_functions(self.0) }
    }

    /// Whether its top node runs only PostgreSQL's own code, with no effect but a result or an error.
    pub fn is_harmless(self) -> bool {
        let is_call_harmless = |function: Oid| {
            let is_stable_harmless =
                || HARMLESS_STABLE.contains(&function.to_u32()) || is_for_times(function);
            is_built_in(function)
                && !UNBOUNDED.contains(&function.to_u32())
                && !self.may_backtrack(function)
                && match unsafe { pg_sys::func_volatile(function) } as u8 {
                    pg_sys::PROVOLATILE_IMMUTABLE => true,
                    pg_sys::PROVOLATILE_STABLE => is_stable_harmless(),
                    _ => false,
                }
        };
        let is_operator_harmless = |operator: Oid| {
            is_built_in(operator) && is_call_harmless(unsafe { pg_sys::get_opcode(operator) })
        };
        let is_node_harmless = match self.tag() {
            NodeTag::T_FuncExpr => {
                is_call_harmless(unsafe { self.read::<pg_sys::FuncExpr>() }.funcid)
            }
            NodeTag::T_OpExpr | NodeTag::T_DistinctExpr | NodeTag::T_NullIfExpr => {
                is_operator_harmless(unsafe { self.read::<pg_sys::OpExpr>() }.opno)
            }
            NodeTag::T_ScalarArrayOpExpr => {
                is_operator_harmless(unsafe { self.read::<pg_sys::ScalarArrayOpExpr>() }.opno)
            }
            NodeTag::T_RowCompareExpr => {
                let operators = unsafe { self.read::<pg_sys::RowCompareExpr>() }.opnos;
                let operators = unsafe { super::list::oids(operators) };
                operators.into_iter().all(is_operator_harmless)
            }
            // Reading a domain, or an array of one, runs its check.
            NodeTag::T_CoerceViaIO => is_built_in(unsafe { pg_sys::exprType(self.0) }),
            NodeTag::T_Const
            | NodeTag::T_BoolExpr
            | NodeTag::T_NullTest
            | NodeTag::T_BooleanTest
            | NodeTag::T_RelabelType
            | NodeTag::T_CaseExpr
            | NodeTag::T_CaseTestExpr
            | NodeTag::T_CoalesceExpr
            | NodeTag::T_MinMaxExpr
            | NodeTag::T_ArrayExpr
            | NodeTag::T_ArrayCoerceExpr
            | NodeTag::T_SubscriptingRef
            | NodeTag::T_SQLValueFunction => true,
            _ => false,
        };
        is_node_harmless && is_plain(self.kind())
    }

    /// Whether it is a call with a regular expression that may have a back-reference, which can take
    /// exponential time on one value.
    fn may_backtrack(self, function: Oid) -> bool {
        let name = unsafe { CStr::from_ptr(pg_sys::get_func_name(function)) };
        if !name.to_string_lossy().contains("regex")
            && function.to_u32() != pg_sys::F_SUBSTRING_TEXT_TEXT
        {
            return false;
        }
        let refers_back = |pattern: Value| {
            let is_reference = |pair: &[u8]| pair[0] == b'\\' && pair[1].is_ascii_digit();
            pattern
                .text_bytes()
                .is_none_or(|text| text.windows(2).any(is_reference))
        };
        match self.parts().get(1).and_then(|pattern| pattern.constant()) {
            None => true,
            Some(None) => false,
            Some(Some(constant)) => match constant.elements(usize::MAX) {
                Some(patterns) => patterns.into_iter().flatten().any(refers_back),
                None => refers_back(constant),
            },
        }
    }
}

/// Whether a built-in function is declared to take a date or a time. One that takes any type may call
/// a user's cast, whatever it is given.
fn is_for_times(function: Oid) -> bool {
    let (mut kinds, mut count) = (std::ptr::null_mut(), 0);
    unsafe { pg_sys::get_func_signature(function, &mut kinds, &mut count) };
    let kinds = unsafe { std::slice::from_raw_parts(kinds, count as usize) };
    let is_pseudo =
        |&kind: &Oid| unsafe { pg_sys::get_typtype(kind) } as u8 == pg_sys::TYPTYPE_PSEUDO;
    kinds.iter().any(|kind| TIMES.contains(kind)) && !kinds.iter().any(is_pseudo)
}

/// Whether PostgreSQL's functions that take any type call only its own code for this one, which is
/// no domain.
pub fn is_plain(kind: Oid) -> bool {
    if is_built_in(kind) {
        return !NOT_PLAIN.contains(&kind);
    }
    match unsafe { pg_sys::get_element_type(kind) } {
        Oid::INVALID => unsafe { pg_sys::type_is_enum(kind) },
        element => is_plain(base_type(element)),
    }
}

/// A walker that adds to a `Vec` of expressions, and looks no deeper than into lists.
unsafe extern "C-unwind" fn collect_parts(node: *mut pg_sys::Node, parts: *mut c_void) -> bool {
    unsafe {
        if node.is_null() {
            return false;
        }
        if (*node).type_ == NodeTag::T_List {
            return unbound::expression_tree_walker(node, collect_parts, parts);
        }
        (*parts.cast::<Vec<Expr>>()).push(Expr(node));
        false
    }
}
