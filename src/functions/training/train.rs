//! `monom_train` and `monom_train_joins`: they check their arguments, lock the tables and start a training [`run`].

use monom_pipeline::catalog::resolve_columns;
use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::joins::{self, Join};
use monom_pipeline::options::Options;

use super::run::{self, Trigger};
use crate::functions::common::stored_model;
use crate::functions::common::stored_options::StoredOptions;
use crate::functions::common::table_reading::{AS_CALLER, Notices, read};
use crate::pg::access::yield_to_ddl;
use crate::pg::backend::{guc, privileges, transaction};
use crate::pg::fmgr::{Call, Reply};
use crate::pg::{Oid, catalog};
use crate::store::access::{lock_all_as_owner, lock_as_owner};

/// Implements `monom_train`.
pub fn table(call: &Call) -> Result<Reply> {
    transaction::require_writable(c"monom_train()");
    yield_to_ddl::run(|| {
        let relation = lock_as_owner(call.relation()?)?;
        let mut options = read_options(call, 2, call.texts(1, "columns")?)?;
        if let Some(columns) = &mut options.columns {
            *columns = resolve_columns(&AS_CALLER, relation.to_u32(), columns)?;
        }
        let stored = StoredOptions::of(&[relation])?;
        stored_model::warn_if_published()?;
        run::train_table(relation, &stored, &options, Trigger::Call).map(Reply::Rows)
    })
}

/// Implements `monom_train_joins`.
pub fn joins(call: &Call) -> Result<Reply> {
    transaction::require_writable(c"monom_train_joins()");
    let options = read_options(call, 1, None)?;
    yield_to_ddl::run(|| {
        let named = match call.texts(0, "joins")? {
            Some(conditions) => resolve_joins(&conditions)?,
            None => foreign_keys()?,
        };
        let stored = StoredOptions::of(&lock_all_as_owner(named.iter().flat_map(Join::tables))?)?;
        stored_model::warn_if_published()?;
        run::train_joins(&named, &stored, Some(&options), Trigger::Call).map(Reply::Rows)
    })
}

/// Parses join conditions such as `a.x = b.y`, and looks their names up under the caller's search path.
pub fn resolve_joins(conditions: &[String]) -> Result<Vec<Join>> {
    if conditions.is_empty() {
        return Err(Error::new(Cause::BadInput, "no joins are named")
            .hint("Name some, or pass NULL for all foreign keys."));
    }
    let resolve = |condition: &String| joins::resolve(&AS_CALLER, condition);
    conditions.iter().map(resolve).collect()
}

/// Returns the foreign keys that `monom_train_joins` learns by default. Planning a query on a table can run its
/// owner's code, so each table is checked for rows as its owner.
fn foreign_keys() -> Result<Vec<Join>> {
    let count = |table: u32, sql: &str| {
        let table = lock_as_owner(table.into())?;
        let is_hidden = |owner: Oid| !privileges::can_read(table, owner, std::iter::empty());
        match catalog::owner(table).is_some_and(is_hidden) {
            // Row security keeps the owner from looking, so assume that the table has rows.
            true => Ok(1),
            false => read(&[table], 1, |context| context.database.count(sql)),
        }
    };
    let find = || joins::foreign_keys(&AS_CALLER, &Notices::new(), count);
    transaction::on_one_snapshot(|| guc::with_settings(READ_SETTINGS, find))
}

/// Reads and validates the options that both functions take, which start at argument `first`.
fn read_options(call: &Call, first: usize, columns: Option<Vec<String>>) -> Result<Options> {
    let options = Options {
        columns,
        workload: call.texts(first, "workload")?,
        architecture: call.text(first + 1),
        distance: call.text(first + 2),
        labels: call.text(first + 3),
        device: call.text(first + 4),
        lambda: call.float(first + 5),
        c: call.float(first + 6),
        hidden: call.integer(first + 7),
        epochs: call.integer(first + 8),
        batch_size: call.integer(first + 9),
        queries: call.integer(first + 10),
        pairs: call.integer(first + 11),
        threads: call.integer(first + 12),
        seed: call.integer(first + 13),
        size: call.text(first + 14),
        consistency: None,
    };
    options.settings()?;
    Ok(options)
}
