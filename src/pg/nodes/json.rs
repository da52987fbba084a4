//! Recognising the ways to write a field of a JSON column, and reading the JSON constants in queries.

use std::ptr::NonNull;

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;

use super::expr::{Expr, Var};
use super::expr_kind::ExprKind;
use crate::pg::base::list::items;
use crate::pg::base::{text, varlena};
use crate::pg::catalog::value::Value;

/// A path may have this many steps, and a step this many keys.
const MAX_DEPTH: usize = 8;

/// Keys from a document's top down, in the server's encoding.
pub type Keys = Vec<Vec<u8>>;

/// A JSON column, or a field within its documents.
pub struct JsonPath {
    pub document: Var,
    pub keys: Keys,
    /// Whether the field is extracted as text, as by `->>`, and not as JSON.
    pub is_text: bool,
}

/// Reads a chain of `->`, `->>`, `#>`, `#>>`, subscripts and the functions behind them, with constant keys.
pub fn path(expr: Expr) -> Option<JsonPath> {
    path_within(expr.strip_relabel(), MAX_DEPTH)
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
                    let elements = constant()?.elements(MAX_DEPTH, expr.memory())?;
                    let keys = elements.into_iter().map(|element| key(element?));
                    keys.collect::<Option<_>>()?
                }
                _ => return None,
            };
            (step.left, keys, expr.type_oid() == pg_sys::TEXTOID)
        }
        _ if expr.tag() == NodeTag::T_SubscriptingRef && expr.type_oid() == pg_sys::JSONBOID => {
            // SAFETY: the tag says that the node is one. Its subscripts are expressions, or null if a slice omits them.
            unsafe {
                let step = expr.cast_unchecked::<pg_sys::SubscriptingRef>();
                let keys = items::<pg_sys::Node>(step.refupperindexpr)
                    .map(|index| key(Expr::from_raw(NonNull::new(index)?.as_ptr()).constant()??))
                    .collect::<Option<_>>()?;
                (Expr::from_raw(step.refexpr.cast()), keys, false)
            }
        }
        _ => return None,
    };
    let mut path = path_within(container.strip_relabel(), depth.checked_sub(1)?)?;
    path.keys.extend(keys);
    Some(JsonPath { is_text, ..path })
}

/// Parses a value, if it is a `jsonb` of at most `max_bytes`.
pub fn document(value: Value, max_bytes: usize) -> Option<serde_json::Value> {
    if value.type_oid() != pg_sys::JSONBOID
        // SAFETY: a `jsonb` has variable length.
        || unsafe { varlena::bytes(value.datum()) }.len() > max_bytes
    {
        return None;
    }
    // SAFETY: the value is a `jsonb`, and its text is read at once.
    let printed = unsafe { value.print_with(pg_sys::F_JSONB_OUT) };
    serde_json::from_str(&text::from_server(printed)).ok()
}
