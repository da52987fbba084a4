//! The ways to write a field of a JSON document, and the documents that queries give.
//!
//! SAFETY, for this whole file: as in `expr.rs`.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;

use super::expr::{Expr, Shape, Var};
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

impl Expr {
    /// Reads `->`, `->>`, `#>`, `#>>`, subscripts and the functions behind them.
    pub fn json_path(self) -> Option<JsonPath> {
        self.stripped().path_within(DEEPEST)
    }

    fn path_within(self, depth: usize) -> Option<JsonPath> {
        let key = |value: Value| Some(value.text_bytes()?.to_vec());
        let (container, keys, is_text) = match self.shape() {
            Shape::Var(document) => {
                let is_json = matches!(self.kind(), pg_sys::JSONOID | pg_sys::JSONBOID);
                return is_json.then(|| JsonPath {
                    document,
                    keys: Keys::new(),
                    is_text: false,
                });
            }
            Shape::Binary(step) => {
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
                        let elements = constant()?.elements(DEEPEST)?.into_iter();
                        elements
                            .map(|element| key(element?))
                            .collect::<Option<_>>()?
                    }
                    _ => return None,
                };
                (step.left, keys, self.kind() == pg_sys::TEXTOID)
            }
            _ if self.tag() == NodeTag::T_SubscriptingRef && self.kind() == pg_sys::JSONBOID => {
                let step = unsafe { self.read::<pg_sys::SubscriptingRef>() };
                let keys = unsafe { items(step.refupperindexpr) }
                    .map(|index: *mut pg_sys::Node| {
                        key((!index.is_null()).then_some(Self(index))?.constant()??)
                    })
                    .collect::<Option<_>>()?;
                (Self(step.refexpr.cast()), keys, false)
            }
            _ => return None,
        };
        let mut path = container.stripped().path_within(depth.checked_sub(1)?)?;
        path.keys.extend(keys);
        Some(JsonPath { is_text, ..path })
    }
}

impl Value {
    /// The document, if it is a `jsonb` of at most `most_bytes`.
    pub fn json(self, most_bytes: usize) -> Option<serde_json::Value> {
        (self.kind == pg_sys::JSONBOID).then_some(())?;
        (unsafe { crate::pg::base::varlena::bytes(self.datum) }.len() <= most_bytes)
            .then_some(())?;
        let printed = unsafe {
            CStr::from_ptr(pg_sys::OidOutputFunctionCall(
                pg_sys::F_JSONB_OUT.into(),
                self.datum,
            ))
        };
        serde_json::from_str(&text::from_server(printed)).ok()
    }
}
