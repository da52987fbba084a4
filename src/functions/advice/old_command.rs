//! Training commands for a database that is still at 0.2.0, and so has only the public functions.
//!
//! Every argument has its parameter's exact type, so that no overload is a better match.

use monom_pipeline::database::literal;
use monom_pipeline::error::{Error, Result};
use monom_pipeline::joins::Join;
use monom_pipeline::options::Options;
use serde_json::Value;

use super::columns::Addition;
use crate::functions::common::learned_joins::condition;
use crate::functions::common::stored_options;
use crate::pg::{Oid, catalog};

/// `schema` is the extension's, quoted.
pub fn train(schema: &str, relation: Oid, addition: &Addition) -> Result<String> {
    let options = Options {
        columns: Some(addition.with_learned(relation)?),
        ..stored_options::of_table(relation)
    };
    call(schema, "monom_train", table(relation), &options)
}

pub fn train_joins(schema: &str, joins: &[Join], additions: &[(Oid, Addition)]) -> Result<String> {
    let mut options = Options::default();
    for table in joins.iter().flat_map(Join::tables) {
        options = stored_options::of_joins(table.into())?.unwrap_or(options);
    }
    options.columns = None;
    let conditions: Vec<_> = joins.iter().map(condition).collect();
    let commands = additions
        .iter()
        .map(|(relation, addition)| train(schema, *relation, addition))
        .chain([call(
            schema,
            "monom_train_joins",
            argument(&conditions.into()),
            &options,
        )]);
    Ok(commands.collect::<Result<Vec<_>>>()?.join("; "))
}

pub fn table(relation: Oid) -> String {
    format!(
        "{}::pg_catalog.regclass",
        literal(&catalog::qualified_name(relation))
    )
}

fn call(schema: &str, function: &str, first: String, options: &Options) -> Result<String> {
    let options = serde_json::to_value(options).map_err(Error::internal)?;
    let given = options.as_object().into_iter().flatten();
    let named = given
        .filter(|(_, value)| !value.is_null())
        .map(|(name, value)| format!("{name} => {}", argument(value)));
    let arguments: Vec<_> = [first].into_iter().chain(named).collect();
    Ok(format!(
        "SELECT * FROM {schema}.{function}({})",
        arguments.join(", ")
    ))
}

fn argument(value: &Value) -> String {
    match value {
        Value::String(text) => format!("{}::pg_catalog.text", literal(text)),
        Value::Array(items) => {
            let items: Vec<_> = items.iter().map(argument).collect();
            format!("ARRAY[{}]::pg_catalog.text[]", items.join(", "))
        }
        number if number.is_f64() => format!("'{number}'::pg_catalog.float8"),
        number => format!("'{number}'::pg_catalog.int4"),
    }
}
