//! The types of the columns that queries name, as the server finds them under the user's search path.

use std::cell::RefCell;
use std::collections::HashMap;

use monom_pipeline::database::{Database, parse};
use monom_pipeline::error::Result;
use monom_pipeline::workload::reason::Usable;
use monom_pipeline::workload::{ColumnRef, Statement};

/// Asks once for each.
pub struct ColumnTypes<'a> {
    database: &'a dyn Database,
    /// By the query that selects no value of the column.
    known: RefCell<HashMap<String, Usable<String>>>,
}

impl<'a> ColumnTypes<'a> {
    pub fn new(database: &'a dyn Database) -> Self {
        Self {
            database,
            known: RefCell::default(),
        }
    }

    /// The name of the type beneath any domains, or the server's complaint about the column.
    pub fn of(&self, statement: &Statement, column: &ColumnRef) -> Result<Usable<String>> {
        let no_value = format!(
            "SELECT {} FROM {} LIMIT 0",
            statement.column_sql(column),
            statement.tables_sql()
        );
        if let Some(known) = self.known.borrow().get(&no_value) {
            return Ok(known.clone());
        }
        // COALESCE with an untyped NULL takes a domain for its base type.
        let sql = format!(
            "SELECT pg_catalog.format_type(pg_catalog.pg_typeof(COALESCE(({no_value}), NULL)), -1)"
        );
        let found = match self.database.attempt(&sql)? {
            Ok(records) => Ok(parse(records.concat().pop().flatten().as_deref())?),
            Err(complaint) => Err(complaint),
        };
        self.known.borrow_mut().insert(no_value, found.clone());
        Ok(found)
    }
}
