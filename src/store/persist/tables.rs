//! The extension's tables, and reading and changing them.
//!
//! What an event trigger can reach does not read them by SQL, which would make a user's DDL conflict with
//! other SERIALIZABLE transactions.

use monom_pipeline::database;
use monom_pipeline::database::{READ_SETTINGS, Record};
use monom_pipeline::error::{Error, Result};

use crate::pg::access::{RowKey, StoreTable};
use crate::pg::backend::{locks, privileges};
use crate::pg::fmgr::{Parameter, spi};
use crate::pg::{Oid, catalog};

const SCHEMA: &str = "monom_internal";

/// The numbers of the columns of `monom_internal.models`. New ones only ever go at the end.
pub mod field {
    /// `monom_internal.join_sets` has this column and the next too.
    pub const KEY: i32 = 1;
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

pub fn require(name: &str) -> Result<Oid> {
    find(name).ok_or_else(missing)
}

fn missing() -> Error {
    Error::internal("monom's tables are missing")
}

pub fn open(name: &str) -> Result<StoreTable> {
    require(name).map(StoreTable::wait_and_open)
}

/// A field of the relation's row in `monom_internal.models`, as text.
pub fn text(relation: Oid, field: i32) -> Result<Option<String>> {
    let found = open("models")?.find(RowKey::Oid(relation), |row| row.text(field));
    Ok(found.flatten())
}

/// Sets a text field of the relation's row in `monom_internal.models`, if it has one.
pub fn set_text(relation: Oid, field: i32, text: Option<&str>) -> Result<()> {
    if StoreTable::update(require("models")?, RowKey::Oid(relation), field, text) {
        announce_change(relation);
    }
    Ok(())
}

/// Has every connection forget its models at commit, and its plans for the relation.
pub fn announce_change(relation: Oid) {
    if catalog::class(relation).is_some() {
        catalog::inheritors(relation)
            .into_iter()
            .for_each(catalog::invalidate);
    }
    // A table's neighbours in a join are affected too.
    find("models").into_iter().for_each(catalog::invalidate);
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
    let owner = catalog::owner(require("models")?).ok_or_else(missing)?;
    privileges::as_role(owner, READ_SETTINGS, || spi::execute(sql, parameters))
}

/// The relations in the first column of a query.
pub fn relations(sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Oid>> {
    let relation = |record: &Record| database::parse(record[0].as_deref()).map(Oid::from_u32);
    execute(sql, parameters)?.iter().map(relation).collect()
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
