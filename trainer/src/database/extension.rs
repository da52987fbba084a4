//! Queries and calls to the monom extension that is installed in the database.

use anyhow::{Context, Result, bail, ensure};
use monom_models::file::ModelFile;
use monom_pipeline::catalog::{Table, resolve_columns};
use monom_pipeline::database::{Database, identifier};
use monom_pipeline::joins::{self, Join};
use monom_pipeline::record::TrainingRecord;

use crate::connection::Session;
use crate::database::privileges::{self, oid_array};

const USE_A_FILE: &str = "write the model to a file with --output";

/// The arguments of `monom_import()`: the OID of a model file's first table, and the file.
pub struct ModelImport {
    pub table: u32,
    pub bytes: Vec<u8>,
}

pub struct Extension {
    /// The extension's schema, as a quoted identifier.
    schema: String,
}

impl Extension {
    pub fn find(database: &dyn Database) -> Result<Option<Self>> {
        let sql = "SELECT nspname FROM pg_extension JOIN pg_namespace n ON n.oid = extnamespace WHERE extname = 'monom'";
        let schema = column_values(database, sql)?.pop();
        Ok(schema.map(|schema| Self {
            schema: identifier(&schema),
        }))
    }

    /// Finds the extension and checks that models for the tables can be installed, so as to fail before training.
    pub fn find_for_import(database: &dyn Database, tables: &[u32]) -> Result<Self> {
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
        let not_owned = column_values(
            database,
            &format!(
                "SELECT relname FROM pg_class WHERE oid = ANY ({}) AND NOT pg_has_role(relowner, 'USAGE')",
                oid_array(tables)
            ),
        )?;
        if let Some(name) = not_owned.last() {
            bail!("must be owner of table \"{name}\" to install its model");
        }
        Ok(extension)
    }

    /// Returns the `state` in `monom_models` of each of the tables that has a model, or of all models.
    pub fn model_states(
        &self,
        database: &dyn Database,
        tables: Option<&[u32]>,
    ) -> Result<Vec<String>> {
        let filter = tables.map(|tables| format!("WHERE relation = ANY ({})", oid_array(tables)));
        let sql = format!(
            "SELECT state FROM {}.monom_models {}",
            self.schema,
            filter.unwrap_or_default()
        );
        column_values(database, &sql)
    }

    /// Returns how the models of a table and of those joined to it were trained, unless the user may not export them.
    pub fn training_records(
        &self,
        database: &dyn Database,
        table: u32,
    ) -> Result<Vec<TrainingRecord>> {
        let sql = format!(
            "SELECT encode({}.monom_export('{table}'), 'hex')",
            self.schema
        );
        let digits = database
            .attempt(&sql)?
            .unwrap_or_default()
            .concat()
            .pop()
            .flatten();
        let file = ModelFile::from_bytes(&hex::decode(digits.unwrap_or_default())?);
        Ok(file
            .as_ref()
            .map(TrainingRecord::all_of)
            .unwrap_or_default())
    }

    /// Returns the qualified name of one of the extension's views. Fails if the installed version lacks it.
    pub fn qualified_view(&self, database: &dyn Database, name: &str) -> Result<String> {
        let view = format!("{}.{name}", self.schema);
        ensure!(
            Table::find(database, &view).is_ok(),
            "the database has an older monom, which lacks {name}\nHINT:  Run ALTER EXTENSION monom UPDATE."
        );
        Ok(view)
    }

    /// Returns the learned joins between the user's tables.
    pub fn learned_joins(&self, database: &dyn Database) -> Result<Vec<Join>> {
        let sql = format!("SELECT condition FROM {}.monom_joins", self.schema);
        let resolve = |condition: &String| Ok(joins::resolve(database, condition)?);
        column_values(database, &sql)?.iter().map(resolve).collect()
    }

    /// Returns the columns and expressions of the table's model that can still be read. Expressions run the owner's
    /// code, and their text may come from an imported file, so they need a trusted owner and are parsed first.
    pub fn learned_columns(&self, database: &dyn Database, table: u32) -> Result<Vec<String>> {
        let sql = format!(
            "SELECT name FROM {}.monom_models, unnest(columns) WITH ORDINALITY AS learned (name, ordinal)
             WHERE relation = {table}::oid AND ({} OR EXISTS (
               SELECT FROM pg_attribute WHERE attrelid = {table} AND attnum > 0 AND attname::text = name))
             ORDER BY ordinal",
            self.schema,
            privileges::trusts_owner(database, table)?
        );
        Ok(column_values(database, &sql)?
            .into_iter()
            .filter_map(|text| resolve_columns(database, table, &[text]).ok())
            .flatten()
            .collect())
    }

    /// Installs the models in one transaction.
    pub fn import(&self, session: Session, models: &[ModelImport]) -> Result<()> {
        let calls = models.iter().map(|ModelImport { table, bytes }| {
            let schema = &self.schema;
            let sql =
                format!("SELECT FROM {schema}.monom_import('{table}'::pg_catalog.regclass, $1)");
            (sql, bytes.as_slice())
        });
        Ok(session.write(calls)?)
    }
}

/// Runs a query with one column, and returns its non-NULL values.
pub fn column_values(database: &dyn Database, sql: &str) -> Result<Vec<String>> {
    Ok(database
        .records(sql)?
        .into_iter()
        .flatten()
        .flatten()
        .collect())
}
