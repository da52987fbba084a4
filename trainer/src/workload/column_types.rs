//! Looks up the types of the columns that queries name, under the user's `search_path`.

use std::cell::RefCell;
use std::collections::HashMap;

use monom_pipeline::database::{Database, parse};
use monom_pipeline::error::Result;
use monom_pipeline::workload::reason::Usable;
use monom_pipeline::workload::{ColumnRef, Statement};

/// A cache of column types, so that the server is asked once for each column.
pub struct ColumnTypes<'a> {
    database: &'a dyn Database,
    /// Type names or errors, keyed by the `LIMIT 0` query that selects the column.
    cache: RefCell<HashMap<String, Usable<String>>>,
}

impl<'a> ColumnTypes<'a> {
    pub fn new(database: &'a dyn Database) -> Self {
        Self {
            database,
            cache: RefCell::default(),
        }
    }

    /// Returns the name of the column's type (a domain's base type), or the server's error message about the column.
    pub fn name(&self, statement: &Statement, column: &ColumnRef) -> Result<Usable<String>> {
        let empty_select = format!(
            "SELECT {} FROM {} LIMIT 0",
            statement.column_sql(column),
            statement.tables_sql()
        );
        if let Some(found) = self.cache.borrow().get(&empty_select) {
            return Ok(found.clone());
        }
        // COALESCE with an untyped NULL resolves a domain to its base type.
        let sql = format!(
            "SELECT pg_catalog.format_type(pg_catalog.pg_typeof(COALESCE(({empty_select}), NULL)), -1)"
        );
        let found = match self.database.attempt(&sql)? {
            Ok(records) => Ok(parse(records.concat().pop().flatten().as_deref())?),
            Err(message) => Err(message),
        };
        self.cache.borrow_mut().insert(empty_select, found.clone());
        Ok(found)
    }
}
