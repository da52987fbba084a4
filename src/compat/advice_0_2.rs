//! Writes advised commands for a database whose extension is still at 0.2.0. That version lacks
//! `monom_internal.advised_*`, so the commands call the public functions and spell out every stored option.
//!
//! Each argument has its parameter's exact type, so that no other role's overload can be a better match.

use monom_pipeline::database::literal;
use monom_pipeline::error::{Error, Result};
use monom_pipeline::options::Options;
use serde_json::Value;

pub const VERSION: &str = "0.2.0";

/// Writes a call of `monom_train`. `schema` is the extension's, quoted, and `table` is a `regclass` constant.
pub fn train(schema: &str, table: String, options: &Options) -> Result<String> {
    call(schema, "monom_train", table, options)
}

/// Writes a call of `monom_train_joins`. That takes no columns, so the commands in `first` train the tables before.
pub fn train_joins(
    schema: &str,
    mut first: Vec<String>,
    conditions: Vec<String>,
    mut options: Options,
) -> Result<String> {
    options.columns = None;
    let joins = constant(&conditions.into());
    first.push(call(schema, "monom_train_joins", joins, &options)?);
    Ok(first.join("; "))
}

pub fn refresh(schema: &str) -> String {
    format!("CALL {schema}.monom_refresh()")
}

/// Writes a call with one positional argument, and then each option that is set as a named one.
fn call(schema: &str, function: &str, mut arguments: String, options: &Options) -> Result<String> {
    let options = serde_json::to_value(options).map_err(Error::internal)?;
    let options = options.as_object().into_iter().flatten();
    for (name, value) in options.filter(|(_, value)| !value.is_null()) {
        arguments += &format!(", {name} => {}", constant(value));
    }
    Ok(format!("SELECT * FROM {schema}.{function}({arguments})"))
}

fn constant(value: &Value) -> String {
    match value {
        Value::String(text) => format!("{}::pg_catalog.text", literal(text)),
        Value::Array(items) => {
            let items: Vec<_> = items.iter().map(constant).collect();
            format!("ARRAY[{}]::pg_catalog.text[]", items.join(", "))
        }
        number if number.is_f64() => format!("'{number}'::pg_catalog.float8"),
        number => format!("'{number}'::pg_catalog.int4"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_argument_has_its_exact_type() {
        let options = Options {
            columns: Some(vec!["it's".to_owned()]),
            seed: Some(3),
            ..Options::default()
        };
        let table = train("s", "'t'::pg_catalog.regclass".to_owned(), &options).unwrap();
        assert_eq!(
            train_joins("s", vec![table], vec!["t.a = u.a".to_owned()], options).unwrap(),
            "SELECT * FROM s.monom_train('t'::pg_catalog.regclass, \
             columns => ARRAY['it''s'::pg_catalog.text]::pg_catalog.text[], seed => '3'::pg_catalog.int4); \
             SELECT * FROM s.monom_train_joins(ARRAY['t.a = u.a'::pg_catalog.text]::pg_catalog.text[], \
             seed => '3'::pg_catalog.int4)"
        );
    }
}
