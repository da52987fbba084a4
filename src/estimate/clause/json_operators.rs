//! Reduces a comparison of a `jsonb` document with a constant to conditions on its learned fields.

use monom_models::query::{Condition, Op};
use pgrx::pg_sys;
use serde_json::Value as Json;

use super::columns::json_field;
use super::constants::Constants;
use super::logic::is_true;
use crate::estimate::serving::ServingModel;
use crate::pg::base::text;
use crate::pg::catalog::Value;
use crate::pg::nodes::{Binary, JsonPath, json};
use crate::store::model::dictionary::Constant;

/// A longer constant is not split into fields.
const MAX_DOCUMENT_BYTES: usize = 4096;

/// Reads `@>`, `<@` and `=` with a constant whose fields are all learned, and `?` on documents that are not learned
/// whole. Fields are learned as text, so this cannot tell `"1"` from `1`, or a JSON null from a missing field.
pub fn condition<'a>(
    serving: &ServingModel,
    rti: u32,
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
        json_field(serving, rti, path).filter(|&column| serving.bound.dictionary(column).is_some())
    };
    let documents = serving.layout.column(path.document.attnum);
    if function == pg_sys::F_JSONB_EXISTS {
        path.keys.push(constant.text_bytes()?.to_vec());
        let column = readable(&path).filter(|_| documents.is_none())?;
        return Some(Condition::IsNull { column }.negated());
    }
    let sought = json::document(constant, MAX_DOCUMENT_BYTES)?;
    if function == pg_sys::F_JSONB_EQ && sought.is_object() {
        return None;
    }
    let mut leaves = Vec::new();
    let encode = |key: &str| text::to_server(key).into_bytes();
    add_leaves(&sought, &mut path, encode, &readable, &mut leaves)?;
    let equals = |Leaf { column, text }: Leaf| {
        let comparison = serving.bound.column(column).own_comparison;
        let constant = Constant::new(Value::text(&text, left.memory()), Some(comparison));
        constants.compare(column, Op::Eq, constant).ok()
    };
    let all = Condition::And(leaves.into_iter().map(equals).collect::<Option<_>>()?);
    // A missing field is NULL, but a document that lacks it does not contain it.
    let is_object = sought.is_object();
    Some(if is_object { is_true(all) } else { all })
}

/// A learned field, and the text that it must have.
struct Leaf {
    column: usize,
    text: String,
}

/// Collects the scalar fields that a document must have at `path` to contain `sought`. Fails on an array, a null, an
/// empty object, a fraction (which has several spellings) or a field that is not learned.
fn add_leaves(
    sought: &Json,
    path: &mut JsonPath,
    encode_key: fn(&str) -> Vec<u8>,
    column_at: &impl Fn(&JsonPath) -> Option<usize>,
    leaves: &mut Vec<Leaf>,
) -> Option<()> {
    let text = match sought {
        Json::Object(members) if !members.is_empty() => {
            return members.iter().try_for_each(|(key, member)| {
                path.keys.push(encode_key(key));
                add_leaves(member, path, encode_key, column_at, leaves)?;
                path.keys.pop().map(drop)
            });
        }
        Json::String(text) => text.clone(),
        Json::Bool(truth) => truth.to_string(),
        Json::Number(number) => number.as_i64()?.to_string(),
        _ => return None,
    };
    let column = column_at(path)?;
    leaves.push(Leaf { column, text });
    Some(())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::pg::nodes::Var;

    const FIELDS: [&str; 4] = ["kind", "paid", "user.id", "user.name"];

    /// Returns the leaves of a constant that is compared with the field at `keys`, each as `path=text`.
    fn leaves(keys: &[&str], sought: Json) -> Option<Vec<String>> {
        let mut path = JsonPath {
            document: Var { rti: 1, attnum: 1 },
            keys: keys.iter().map(|&key| key.into()).collect(),
            is_text: false,
        };
        let column_at = |path: &JsonPath| {
            let dotted = path.keys.join(&b'.');
            FIELDS.iter().position(|field| field.as_bytes() == dotted)
        };
        let mut leaves = Vec::new();
        add_leaves(
            &sought,
            &mut path,
            |key| key.into(),
            &column_at,
            &mut leaves,
        )?;
        let print = |Leaf { column, text }| format!("{}={text}", FIELDS[column]);
        Some(leaves.into_iter().map(print).collect())
    }

    #[test]
    fn containment_is_an_equality_for_each_scalar() {
        let sought = json!({"kind": "a\"b", "paid": true, "user": {"id": -7, "name": ""}});
        let expected = ["kind=a\"b", "paid=true", "user.id=-7", "user.name="];
        assert_eq!(leaves(&[], sought).unwrap(), expected);
        assert_eq!(leaves(&["user"], json!({"id": 7})).unwrap(), ["user.id=7"]);
        assert_eq!(leaves(&["kind"], json!("x")).unwrap(), ["kind=x"]);
    }

    #[test]
    fn what_text_equality_cannot_express_is_refused() {
        for kind in [
            json!(["x"]),
            json!(null),
            json!({}),
            json!(1.0),
            json!({"deeper": 1}),
        ] {
            assert_eq!(
                leaves(&[], json!({"kind": kind, "paid": true})),
                None,
                "{kind}"
            );
        }
        assert_eq!(leaves(&[], json!({})), None);
        assert_eq!(leaves(&[], json!({"kind": "x", "unlearned": 1})), None);
    }
}
