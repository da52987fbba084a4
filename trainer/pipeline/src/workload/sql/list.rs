//! Parses the constants of `IN (...)`, `ARRAY[...]` and `'{...}'`, each with the type that the list gives it.

use sqlparser::ast::{Expr, Value};

use super::constant;
use super::dialect::{MAX_DEPTH, unnested};
use super::operand::describe;
use super::type_name::TypeName;
use crate::workload::reason::{Usable, refuse};
use crate::workload::statement::{Constant, ConstantForm};

/// Converts the items of an IN list. Given several, the server coerces them and the column to a common type.
pub fn in_items(items: &[Expr]) -> Usable<Vec<Constant>> {
    let constants: Vec<Constant> = items.iter().map(constant::read).collect::<Usable<_>>()?;
    if constants.len() == 1 {
        return Ok(constants);
    }
    if constants
        .iter()
        .any(|item| item.form == ConstantForm::Expression)
    {
        return items.iter().map(typed_item).collect();
    }
    let of_column = |item: Constant| match item.form {
        ConstantForm::Number => Constant::untyped(item.text),
        _ => item,
    };
    Ok(constants.into_iter().map(of_column).collect())
}

/// Converts an item of a list that has typed items. A bare string is refused: its type would depend on the others.
fn typed_item(item: &Expr) -> Usable<Constant> {
    match constant::argument_sql(item, MAX_DEPTH).filter(|_| !is_bare_string(item)) {
        Some(sql) => Ok(Constant::new(sql, ConstantForm::Listed)),
        None => refuse(format!(
            "{} takes its type from the other items of its list",
            describe(item)
        )),
    }
}

fn is_bare_string(item: &Expr) -> bool {
    matches!(unnested(item), Expr::Value(_)) && constant::string_value(item).is_some()
}

/// Converts the elements of an array constructor or array literal, applying any casts of the array to each.
pub fn elements(array: &Expr) -> Usable<Vec<Constant>> {
    let unsupported = || {
        format!(
            "{} is not a flat array of constants without NULLs",
            describe(array)
        )
    };
    let (mut inner, mut casts) = (unnested(array), Vec::new());
    while let Expr::Cast {
        expr, data_type, ..
    } = inner
    {
        match TypeName::read(data_type) {
            Some(TypeName::Array(element)) if casts.len() < MAX_DEPTH => casts.insert(0, *element),
            _ => return refuse(unsupported()),
        }
        inner = unnested(expr);
    }
    let cast_each = |items: &[Expr], casts: &[TypeName]| {
        items
            .iter()
            .map(|item| constant::cast(item, casts, MAX_DEPTH).ok_or_else(unsupported))
            .collect()
    };
    let Expr::Array(array) = inner else {
        let texts = constant::string_value(inner)
            .and_then(|text| split_array(&text))
            .ok_or_else(unsupported)?;
        let strings: Vec<Expr> = texts
            .into_iter()
            .map(|text| Expr::value(Value::SingleQuotedString(text)))
            .collect();
        return cast_each(&strings, &casts);
    };
    let items = &array.elem;
    if !casts.is_empty() {
        return cast_each(items, &casts);
    }
    if items.iter().all(is_bare_string) {
        let text = TypeName::BuiltIn {
            name: "text",
            modifiers: String::new(),
        };
        return cast_each(items, &[text]);
    }
    let constants: Vec<Constant> = items.iter().map(constant::read).collect::<Usable<_>>()?;
    match constants
        .iter()
        .any(|item| item.form == ConstantForm::Expression)
    {
        true => items.iter().map(typed_item).collect(),
        false => Ok(constants),
    }
}

/// Splits a one-dimensional array literal into its elements. Returns `None` if it is nested, malformed or has a NULL.
pub fn split_array(text: &str) -> Option<Vec<String>> {
    let mut rest = text
        .trim_ascii()
        .strip_prefix('{')?
        .strip_suffix('}')?
        .trim_ascii();
    let mut values = Vec::new();
    while !rest.is_empty() {
        let (value, after) = match rest.strip_prefix('"') {
            Some(quoted) => quoted_element(quoted)?,
            None => {
                let (word, after) = rest.split_at(rest.find(',').unwrap_or(rest.len()));
                let word = word.trim_ascii();
                if word.is_empty()
                    || word.eq_ignore_ascii_case("null")
                    || word.contains(['{', '}', '"', '\\'])
                {
                    return None;
                }
                (word.to_owned(), after)
            }
        };
        values.push(value);
        rest = if after.is_empty() {
            after
        } else {
            after.trim_ascii().strip_prefix(',')?.trim_ascii()
        };
    }
    Some(values)
}

/// Reads a quoted array element up to its closing quote, and returns it with the remaining text.
fn quoted_element(text: &str) -> Option<(String, &str)> {
    let (mut value, mut characters) = (String::new(), text.chars());
    loop {
        match characters.next()? {
            '"' => return Some((value, characters.as_str())),
            '\\' => value.push(characters.next()?),
            plain => value.push(plain),
        }
    }
}
