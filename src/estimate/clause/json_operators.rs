//! A comparison of a JSON document with a constant, as conditions on its learned fields.

use monom_models::query::{Condition, Op};
use pgrx::pg_sys;
use serde_json::Value as Json;

use super::constants::Constants;
use super::json_fields::column;
use crate::estimate::serving::ServingModel;
use crate::pg::base::text;
use crate::pg::catalog::Value;
use crate::pg::nodes::{Binary, JsonPath, json};
use crate::store::model::dictionary::Constant;

/// A longer document is not taken apart.
const DOCUMENT_BYTES: usize = 4096;

/// `@>`, `<@` and `=` with a constant all of whose fields are learned, and `?` on documents that are
/// not learned whole. A string is not told from the number or boolean that it spells, nor a field that
/// is JSON's null from one that is missing.
pub fn condition<'a>(
    serving: &ServingModel,
    rel: u32,
    binary: Binary<'a>,
    constants: &mut Constants<'a>,
) -> Option<Condition> {
    let function = binary.function.to_u32();
    let Binary { left, right, .. } = binary;
    let (field, constant) = match function {
        pg_sys::F_JSONB_EQ if left.constant().is_some() => (right, left),
        pg_sys::F_JSONB_CONTAINED => (right, left),
        pg_sys::F_JSONB_CONTAINS | pg_sys::F_JSONB_EQ | pg_sys::F_JSONB_EXISTS => (left, right),
        _ => return None,
    };
    let (mut path, constant) = (json::path(field)?, constant.constant()??);
    let readable = |path: &JsonPath| {
        column(serving, rel, path).filter(|&column| serving.bound.dictionary(column).is_some())
    };
    let documents = serving.layout.column(path.document.attnum);
    if function == pg_sys::F_JSONB_EXISTS {
        path.keys.push(constant.text_bytes()?.to_vec());
        let column = readable(&path).filter(|_| documents.is_none())?;
        return Some(Condition::IsNull { column }.negated());
    }
    let sought = json::document(constant, DOCUMENT_BYTES)?;
    if function == pg_sys::F_JSONB_EQ && sought.is_object() {
        return None;
    }
    let mut leaves = Vec::new();
    add_leaves(&sought, &mut path, &readable, &mut leaves)?;
    let equals = |Leaf { column, text }: Leaf| {
        let comparison = serving.bound.column(column).own_comparison;
        let constant = Constant::new(Value::text(&text, left.memory()), Some(comparison));
        constants.compare(column, Op::Eq, constant).ok()
    };
    let all = Condition::And(leaves.into_iter().map(equals).collect::<Option<_>>()?);
    // A missing field is NULL, but a document that lacks it does not contain it.
    Some(if sought.is_object() {
        Condition::IsTrue(Box::new(all))
    } else {
        all
    })
}

/// A learned field, and the text that it must have.
struct Leaf {
    column: usize,
    text: String,
}

/// `None` if the document has an array, a null, a fraction (which can be spelled in several ways), an
/// empty object or a field that is not learned.
fn add_leaves(
    sought: &Json,
    path: &mut JsonPath,
    column_at: &impl Fn(&JsonPath) -> Option<usize>,
    leaves: &mut Vec<Leaf>,
) -> Option<()> {
    let text = match sought {
        Json::Object(members) if !members.is_empty() => {
            return members.iter().try_for_each(|(key, member)| {
                path.keys.push(text::to_server(key).into_bytes());
                add_leaves(member, path, column_at, leaves)?;
                path.keys.pop().map(drop)
            });
        }
        Json::String(text) => text.clone(),
        Json::Bool(truth) => truth.to_string(),
        Json::Number(number) => number.as_i64()?.to_string(),
        _ => return None,
    };
    leaves.push(Leaf {
        column: column_at(path)?,
        text,
    });
    Some(())
}
