//! Writing advice as SQL that runs under any search path, whatever the names.

use monom_pipeline::database::{Database, literal, parse};
use monom_pipeline::error::{Error, Result};
use monom_pipeline::joins::Join;
use monom_pipeline::options::Options;
use serde_json::Value;

use super::statements::Weight;
use crate::functions::learned_joins::condition;
use crate::functions::reading::AS_CALLER;
use crate::pg::{Oid, catalog};

pub struct Advice {
    pub command: String,
    pub reason: String,
    pub weight: Weight,
}

pub struct Writer {
    /// The extension's, quoted.
    schema: String,
}

impl Writer {
    pub fn new() -> Result<Self> {
        let sql = "SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'monom'";
        let schema = AS_CALLER.records(sql)?.concat().pop().flatten();
        Ok(Self {
            schema: parse(schema.as_deref())?,
        })
    }

    pub fn train(&self, relation: Oid, options: &Options) -> Result<String> {
        self.call("monom_train", table(relation), options)
    }

    pub fn train_joins(&self, joins: &[Join], options: &Options) -> Result<String> {
        let conditions: Vec<_> = joins.iter().map(condition).collect();
        let options = Options {
            columns: None,
            ..options.clone()
        };
        self.call("monom_train_joins", argument(&conditions.into()), &options)
    }

    pub fn refresh(&self) -> String {
        format!("CALL {}.monom_refresh()", self.schema)
    }

    /// As a comment, since running all the advice must lose nothing. No name may end that.
    pub fn drop_if_wanted(&self, relation: Oid) -> String {
        let command = format!("SELECT {}.monom_drop({})", self.schema, table(relation));
        format!(
            "-- {}",
            command.replace('\n', "\n-- ").replace('\r', "\r-- ")
        )
    }

    fn call(&self, function: &str, first: String, options: &Options) -> Result<String> {
        let options = serde_json::to_value(options).map_err(Error::internal)?;
        let given = options.as_object().into_iter().flatten();
        let named = given
            .filter(|(_, value)| !value.is_null())
            .map(|(name, value)| format!("{name} => {}", argument(value)));
        let arguments: Vec<_> = [first].into_iter().chain(named).collect();
        Ok(format!(
            "SELECT * FROM {}.{function}({})",
            self.schema,
            arguments.join(", ")
        ))
    }
}

/// With its type, so that no other function of the name is a better match.
fn table(relation: Oid) -> String {
    format!("{}::regclass", literal(&catalog::qualified_name(relation)))
}

fn argument(value: &Value) -> String {
    match value {
        Value::String(text) => literal(text),
        Value::Array(items) if items.is_empty() => "ARRAY[]::text[]".to_owned(),
        Value::Array(items) => {
            let items: Vec<_> = items.iter().map(argument).collect();
            format!("ARRAY[{}]", items.join(", "))
        }
        other => other.to_string(),
    }
}

/// For a reason: the first few in quotes.
pub fn listed(names: impl IntoIterator<Item = String>) -> String {
    const MOST: usize = 8;
    let names: Vec<_> = names
        .into_iter()
        .map(|name| format!("\"{name}\""))
        .collect();
    match names.split_at_checked(MOST) {
        Some((first, rest @ [_, ..])) => format!("{} and {} more", first.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
