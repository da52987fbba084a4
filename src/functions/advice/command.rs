//! Writing advice as SQL that a superuser can run under any search path, whatever the names.
//!
//! A command holds only quoted names and numbers, and calls a function in a schema where no other role can
//! add an overload.

use monom_pipeline::database::{Database, literal, parse};
use monom_pipeline::error::Result;
use monom_pipeline::joins::Join;
use serde_json::{Map, Value};

use super::columns::Addition;
use super::old_command;
use super::statements::Weight;
use crate::functions::common::learned_joins::condition;
use crate::functions::common::table_reading::AS_CALLER;
use crate::pg::{Oid, catalog};

pub struct Advice {
    pub command: String,
    pub reason: String,
    pub weight: Weight,
}

pub struct Writer {
    /// The extension's, quoted.
    schema: String,
    /// False in a database at 0.2.0, which lacks the functions that commands call.
    has_advised_functions: bool,
}

impl Writer {
    pub fn new() -> Result<Self> {
        let sql = "SELECT extnamespace::regnamespace, extversion <> '0.2.0' FROM pg_extension WHERE extname = 'monom'";
        let record = AS_CALLER.records(sql)?.concat();
        let field = |at: usize| record.get(at)?.as_deref();
        Ok(Self {
            schema: parse(field(0))?,
            has_advised_functions: field(1) == Some("t"),
        })
    }

    pub fn train(&self, relation: Oid, addition: &Addition) -> Result<String> {
        if !self.has_advised_functions {
            return old_command::train(&self.schema, relation, addition);
        }
        Ok(format!(
            "SELECT * FROM monom_internal.advised_monom_train({}, {}{})",
            literal(&catalog::qualified_name(relation)),
            array(&addition.columns),
            expression_numbers([addition])
        ))
    }

    pub fn train_joins(&self, joins: &[Join], additions: &[(Oid, Addition)]) -> Result<String> {
        if !self.has_advised_functions {
            return old_command::train_joins(&self.schema, joins, additions);
        }
        let conditions: Vec<_> = joins.iter().map(condition).collect();
        let of_table = |(relation, addition): &(Oid, Addition)| {
            (
                catalog::qualified_name(*relation),
                addition.columns.clone().into(),
            )
        };
        let columns: Map<_, _> = additions.iter().map(of_table).collect();
        Ok(format!(
            "SELECT * FROM monom_internal.advised_monom_train_joins({}, {}{})",
            array(&conditions),
            literal(&Value::Object(columns).to_string()),
            expression_numbers(additions.iter().map(|(_, addition)| addition))
        ))
    }

    pub fn refresh(&self) -> String {
        match self.has_advised_functions {
            true => "CALL monom_internal.advised_monom_refresh()".to_owned(),
            false => format!("CALL {}.monom_refresh()", self.schema),
        }
    }

    /// The command is commented out, since running all the advice must lose nothing. So is each further line
    /// of a name that has several.
    pub fn drop_if_wanted(&self, relation: Oid) -> String {
        let command = format!(
            "SELECT {}.monom_drop({})",
            self.schema,
            old_command::table(relation)
        );
        format!(
            "-- {}",
            command.replace('\n', "\n-- ").replace('\r', "\r-- ")
        )
    }
}

fn array(texts: &[String]) -> String {
    let literals: Vec<_> = texts.iter().map(|text| literal(text)).collect();
    match literals.is_empty() {
        true => "'{}'".to_owned(),
        false => format!("ARRAY[{}]", literals.join(", ")),
    }
}

/// A last argument, with its comma, unless there are no expressions.
fn expression_numbers<'a>(additions: impl IntoIterator<Item = &'a Addition>) -> String {
    let expressions = additions
        .into_iter()
        .flat_map(|addition| &addition.expressions);
    let numbers: Vec<_> = expressions
        .map(|expression| expression.number.to_string())
        .collect();
    match numbers.is_empty() {
        true => String::new(),
        false => format!(", expressions => '{{{}}}'", numbers.join(",")),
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
