//! The extension's tables, and running SQL on them.

use monom_pipeline::database::{self, READ_SETTINGS, Record};
use monom_pipeline::error::{Error, Result};

use crate::pg::spi::{self, Parameter};
use crate::pg::{Oid, catalog, locks, rights};

const SCHEMA: &str = "monom_internal";

/// The numbers of the columns of `monom_internal.models`. New ones only ever go at the end.
pub mod field {
    /// In `monom_internal.join_sets` too.
    pub const MODEL: i32 = 2;
    pub const BINDING: i32 = 3;
    pub const UNUSABLE: i32 = 4;
    pub const JOIN_SET: i32 = 5;
    pub const JOIN_POSITION: i32 = 6;
}

/// One of the extension's tables, if it is installed here. Anyone may make a look-alike where it is not.
pub fn find(name: &str) -> Option<Oid> {
    catalog::find_relation(SCHEMA, name)
        .filter(|&table| catalog::belongs_to_extension(table, c"monom"))
}

pub fn are_installed() -> bool {
    find("models").is_some()
}

/// Waits for any lock on the store, which the cache does not.
pub fn wait() {
    ["models", "join_sets"]
        .into_iter()
        .filter_map(find)
        .for_each(locks::lock_for_reading);
}

/// Runs SQL as the extension's owner, who alone can reach the store. The caller checks the user's rights.
pub fn execute(sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Record>> {
    let owner = find("models")
        .and_then(catalog::owner)
        .ok_or_else(|| Error::internal("monom's tables are missing"))?;
    rights::as_role(owner, READ_SETTINGS, || spi::execute(sql, parameters))
}

/// The relations in the first column of a query.
pub fn relations(sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Oid>> {
    let relation = |record: &Record| database::parse(record[0].as_deref()).map(Oid::from_u32);
    execute(sql, parameters)?.iter().map(relation).collect()
}

/// The bytea that a query finds for a relation, which it takes as `$1`.
pub fn bytes(sql: &str, relation: Oid) -> Result<Option<Vec<u8>>> {
    let records = execute(sql, &[Parameter::Relation(relation)])?;
    let digit = |letter: u8| char::from(letter).to_digit(16).unwrap_or(0) as u8;
    let decode = |hex: &str| {
        let (pairs, _) = hex.as_bytes().as_chunks();
        pairs
            .iter()
            .map(|&[high, low]| digit(high) << 4 | digit(low))
            .collect()
    };
    Ok(records
        .first()
        .and_then(|record| record[0].as_deref()?.strip_prefix("\\x"))
        .map(decode))
}

/// Every table that has a model, by name.
pub fn trained_relations() -> Result<Vec<Oid>> {
    relations(
        "SELECT pg_class.oid FROM monom_internal.models JOIN pg_class ON pg_class.oid = relation
         ORDER BY relation::text COLLATE \"C\"",
        &[],
    )
}

/// Removes the rows that belong to no table.
pub fn sweep() -> Result<()> {
    execute("SELECT monom_internal.sweep()", &[]).map(drop)
}

/// Warns if a write to the store would reach subscribers. A database at 0.1.0 lacks the function.
pub fn warn_if_published() -> Result<()> {
    let exists = "SELECT WHERE to_regprocedure('monom_internal.warn_if_published()') IS NOT NULL";
    if !execute(exists, &[])?.is_empty() {
        execute("SELECT monom_internal.warn_if_published()", &[])?;
    }
    Ok(())
}
