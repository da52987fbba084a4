//! The monom extension in the database, as far as the command needs it.

use anyhow::{Context, Result, bail, ensure};
use monom_pipeline::catalog::{Table, resolve_columns};
use monom_pipeline::database::{Database, identifier};
use monom_pipeline::joins::{self, Join};

use crate::connection::Session;
use crate::rights::{self, oid_array};

const USE_A_FILE: &str = "write the model to a file with --output";

/// What `monom_import()` takes: a model file, and the first of its tables.
pub struct Model {
    pub table: u32,
    pub bytes: Vec<u8>,
}

pub struct Extension {
    /// Quoted.
    schema: String,
}

impl Extension {
    pub fn find(database: &dyn Database) -> Result<Option<Self>> {
        let sql = "SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace WHERE extname = 'monom'";
        let schema = values(database, sql)?.pop();
        Ok(schema.map(|schema| Self {
            schema: identifier(&schema),
        }))
    }

    /// Fails before training if its result could not be installed.
    pub fn ready_for(database: &dyn Database, tables: &[u32]) -> Result<Self> {
        let extension = Self::find(database)?.with_context(|| {
            format!(
                "the database lacks the monom extension\nHINT:  Run CREATE EXTENSION monom, or {USE_A_FILE}."
            )
        })?;
        let read_only = "SELECT count(*) WHERE pg_is_in_recovery() OR current_setting('default_transaction_read_only')::bool";
        ensure!(
            database.count(read_only)? == 0,
            "cannot install a model through a read-only connection\nHINT:  Connect to the primary, or {USE_A_FILE}."
        );
        let foreign = values(
            database,
            &format!(
                "SELECT relname FROM pg_class WHERE oid = ANY ({}) AND NOT pg_has_role(relowner, 'USAGE')",
                oid_array(tables)
            ),
        )?;
        if let Some(name) = foreign.last() {
            bail!("must be owner of table \"{name}\" to install its model");
        }
        Ok(extension)
    }

    /// The state of each table's model, for those that have one.
    pub fn states(&self, database: &dyn Database, tables: &[u32]) -> Result<Vec<String>> {
        let sql = format!(
            "SELECT state FROM {}.monom_models WHERE relation = ANY ({})",
            self.schema,
            oid_array(tables)
        );
        values(database, &sql)
    }

    /// One of its views, as SQL.
    pub fn view(&self, database: &dyn Database, name: &str) -> Result<String> {
        let view = format!("{}.{name}", self.schema);
        ensure!(
            Table::find(database, &view).is_ok(),
            "the database has an older monom, which lacks {name}\nHINT:  Run ALTER EXTENSION monom UPDATE."
        );
        Ok(view)
    }

    /// The learned joins between the user's tables.
    pub fn joins(&self, database: &dyn Database) -> Result<Vec<Join>> {
        let sql = format!("SELECT condition FROM {}.monom_joins", self.schema);
        let resolve = |condition: &String| Ok(joins::resolve(database, condition)?);
        values(database, &sql)?.iter().map(resolve).collect()
    }

    /// Those of the model's columns that can still be read. Its expressions are its owner's code, and
    /// their text may come from any file, so they are taken only from a trusted owner, and parsed first.
    pub fn columns(&self, database: &dyn Database, table: u32) -> Result<Vec<String>> {
        let sql = format!(
            "SELECT name FROM {}.monom_models, unnest(columns) WITH ORDINALITY AS learned (name, place)
             WHERE relation = {table}::oid AND ({} OR EXISTS (
               SELECT FROM pg_attribute WHERE attrelid = {table} AND attnum > 0 AND attname::text = name))
             ORDER BY place",
            self.schema,
            rights::trusts_owner(database, table)?
        );
        Ok(values(database, &sql)?
            .into_iter()
            .filter_map(|text| resolve_columns(database, table, &[text]).ok())
            .flatten()
            .collect())
    }

    /// Installs the models, or none.
    pub fn import(&self, session: Session, models: &[Model]) -> Result<()> {
        let calls = models.iter().map(|Model { table, bytes }| {
            let schema = &self.schema;
            let sql =
                format!("SELECT FROM {schema}.monom_import('{table}'::pg_catalog.regclass, $1)");
            (sql, bytes.as_slice())
        });
        Ok(session.write(calls)?)
    }
}

/// The values of a query with one column, less the NULLs.
fn values(database: &dyn Database, sql: &str) -> Result<Vec<String>> {
    Ok(database
        .records(sql)?
        .into_iter()
        .flatten()
        .flatten()
        .collect())
}
