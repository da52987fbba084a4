//! Writes advice as SQL that a superuser can safely run under any search path, whatever the objects are named.
//!
//! A command holds only quoted names and numbers, and calls a function in a schema where no other role can add an
//! overload.

use monom_pipeline::database::{Database, literal, parse};
use monom_pipeline::error::Result;
use monom_pipeline::joins::Join;
use monom_pipeline::options::Options;
use serde_json::{Map, Value};

use super::needs::TableNeed;
use crate::compat::advice_0_2;
use crate::functions::common::learned_joins::condition;
use crate::functions::common::stored_options;
use crate::functions::common::table_reading::AS_CALLER;
use crate::pg::{Oid, catalog};

pub struct CommandWriter {
    /// The extension's schema, quoted.
    schema: String,
    /// Whether the database's extension is at a version that needs the commands of [`advice_0_2`].
    is_old: bool,
}

impl CommandWriter {
    pub fn new() -> Result<Self> {
        let sql = "SELECT extnamespace::regnamespace, extversion FROM pg_extension WHERE extname = 'monom'";
        let record = AS_CALLER.records(sql)?.concat();
        let field = |index: usize| record.get(index)?.as_deref();
        Ok(Self {
            schema: parse(field(0))?,
            is_old: field(1) == Some(advice_0_2::VERSION),
        })
    }

    pub fn train(&self, need: &TableNeed) -> Result<String> {
        let relation = need.table.relation;
        if self.is_old {
            let columns = Some(need.addition.columns_option(relation)?);
            let options = Options {
                columns,
                ..stored_options::of_table(relation)
            };
            return advice_0_2::train(&self.schema, regclass(relation), &options);
        }
        Ok(format!(
            "SELECT * FROM monom_internal.advised_monom_train({}, {}{})",
            literal(&catalog::qualified_name(relation)),
            text_array(&need.addition.columns),
            expressions_argument(std::slice::from_ref(need))
        ))
    }

    /// Writes the command that learns `joins`, and adds to the models of the `tables` connected to them.
    pub fn train_joins(&self, joins: &[Join], tables: &[TableNeed]) -> Result<String> {
        let conditions: Vec<_> = joins.iter().map(condition).collect();
        if self.is_old {
            let mut options = Options::default();
            for table in joins.iter().flat_map(Join::tables) {
                options = stored_options::of_joins(table.into())?.unwrap_or(options);
            }
            let first: Result<_> = tables.iter().map(|need| self.train(need)).collect();
            return advice_0_2::train_joins(&self.schema, first?, conditions, options);
        }
        let mut columns = Map::new();
        for need in tables {
            let name = catalog::qualified_name(need.table.relation);
            columns.insert(name, need.addition.columns.clone().into());
        }
        Ok(format!(
            "SELECT * FROM monom_internal.advised_monom_train_joins({}, {}{})",
            text_array(&conditions),
            literal(&Value::Object(columns).to_string()),
            expressions_argument(tables)
        ))
    }

    pub fn refresh(&self) -> String {
        match self.is_old {
            true => advice_0_2::refresh(&self.schema),
            false => "CALL monom_internal.advised_monom_refresh()".to_owned(),
        }
    }

    /// Writes a call of `monom_drop` as a comment, since running all of the advice must lose nothing.
    pub fn commented_drop(&self, relation: Oid) -> String {
        commented(&format!(
            "SELECT {}.monom_drop({})",
            self.schema,
            regclass(relation)
        ))
    }
}

/// Writes the command that lets models serve a role under row security, as a comment, since a person must decide that.
pub fn commented_row_security(role: &str) -> String {
    commented(&format!(
        "ALTER ROLE {} SET monom.row_security = on",
        catalog::quoted(role)
    ))
}

/// A name may hold line breaks, so every line is commented out.
fn commented(command: &str) -> String {
    format!("-- {command}")
        .replace('\n', "\n-- ")
        .replace('\r', "\r-- ")
}

fn regclass(relation: Oid) -> String {
    literal(&catalog::qualified_name(relation)) + "::pg_catalog.regclass"
}

fn text_array(texts: &[String]) -> String {
    let literals: Vec<_> = texts.iter().map(|text| literal(text)).collect();
    match literals.is_empty() {
        true => "'{}'".to_owned(),
        false => format!("ARRAY[{}]", literals.join(", ")),
    }
}

/// Writes the argument with the IDs of the tables' new expressions, after a comma. It is empty if there are none.
fn expressions_argument(tables: &[TableNeed]) -> String {
    let expressions = tables.iter().flat_map(|need| &need.addition.expressions);
    let ids: Vec<_> = expressions.map(|found| found.id.to_string()).collect();
    match ids.is_empty() {
        true => String::new(),
        false => format!(", expressions => '{{{}}}'", ids.join(",")),
    }
}
