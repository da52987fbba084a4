//! The ways to write a field of a JSON document, and the documents that queries give.
//!
//! SAFETY, for this whole file: as in `expr.rs`.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;

use super::expr::{Expr, Var};
use super::expr_kind::ExprKind;
use crate::pg::base::list::items;
use crate::pg::base::text;
use crate::pg::catalog::value::Value;

/// Keys are followed this far.
const DEEPEST: usize = 8;

/// Keys from a document's top down, in the server's encoding.
pub type Keys = Vec<Vec<u8>>;

/// A column of documents, or something within them.
pub struct JsonPath {
    pub document: Var,
    pub keys: Keys,
    /// It is given as text, as by `->>`, and not as JSON.
    pub is_text: bool,
}

/// Reads `->`, `->>`, `#>`, `#>>`, subscripts and the functions behind them.
pub fn path(expr: Expr) -> Option<JsonPath> {
    path_within(expr.strip_relabel(), DEEPEST)
}

fn path_within(expr: Expr, depth: usize) -> Option<JsonPath> {
    let key = |value: Value| Some(value.text_bytes()?.to_vec());
    let (container, keys, is_text) = match ExprKind::of(expr) {
        ExprKind::Var(document) => {
            let is_json = matches!(expr.type_oid(), pg_sys::JSONOID | pg_sys::JSONBOID);
            return is_json.then(|| JsonPath {
                document,
                keys: Keys::new(),
                is_text: false,
            });
        }
        ExprKind::Binary(step) => {
            let constant = || step.right.constant().flatten();
            let keys = match step.function.to_u32() {
                pg_sys::F_JSONB_OBJECT_FIELD
                | pg_sys::F_JSONB_OBJECT_FIELD_TEXT
                | pg_sys::F_JSON_OBJECT_FIELD
                | pg_sys::F_JSON_OBJECT_FIELD_TEXT => vec![key(constant()?)?],
                pg_sys::F_JSONB_EXTRACT_PATH
                | pg_sys::F_JSONB_EXTRACT_PATH_TEXT
                | pg_sys::F_JSON_EXTRACT_PATH
                | pg_sys::F_JSON_EXTRACT_PATH_TEXT => {
                    let elements = constant()?.elements(DEEPEST, expr.memory())?.into_iter();
                    elements
                        .map(|element| key(element?))
                        .collect::<Option<_>>()?
                }
                _ => return None,
            };
            (step.left, keys, expr.type_oid() == pg_sys::TEXTOID)
        }
        _ if expr.tag() == NodeTag::T_SubscriptingRef && expr.type_oid() == pg_sys::JSONBOID => {
            let step = unsafe { expr.cast_unchecked::<pg_sys::SubscriptingRef>() };
            let keys = unsafe { items(step.refupperindexpr) }
                .map(|index: *mut pg_sys::Node| {
                    key((!index.is_null())
                        .then(|| unsafe { Expr::from_raw(index) })?
                        .constant()??)
                })
                .collect::<Option<_>>()?;
            (unsafe { Expr::from_raw(step.refexpr.cast()) }, keys, false)
        }
        _ => return None,
    };
    let mut path = path_within(container.strip_relabel(), depth.checked_sub(1)?)?;
    path.keys.extend(keys);
    Some(JsonPath { is_text, ..path })
}

/// The document, if it is a `jsonb` of at most `most_bytes`.
pub fn document(value: Value, most_bytes: usize) -> Option<serde_json::Value> {
    (value.type_oid() == pg_sys::JSONBOID).then_some(())?;
    (unsafe { crate::pg::base::varlena::bytes(value.datum()) }.len() <= most_bytes).then_some(())?;
    let printed = unsafe {
        CStr::from_ptr(pg_sys::OidOutputFunctionCall(
            pg_sys::F_JSONB_OUT.into(),
            value.datum(),
        ))
    };
    serde_json::from_str(&text::from_server(printed)).ok()
}
