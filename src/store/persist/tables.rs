//! Finds, reads and changes the extension's own tables, of which `models` and `join_sets` are "the store".
//!
//! Code that an event trigger can reach does not read them through SQL, since that would make a user's DDL conflict
//! with other SERIALIZABLE transactions.

use monom_pipeline::database;
use monom_pipeline::database::{READ_SETTINGS, Record};
use monom_pipeline::error::{Error, Result};

use crate::pg::access::{RowKey, StoreTable};
use crate::pg::backend::{locks, privileges, shared_memory};
use crate::pg::fmgr::{Parameter, spi};
use crate::pg::{Oid, catalog};

const SCHEMA: &str = "monom_internal";

/// The attnums of `monom_internal.models`. New columns only ever go at the end.
pub mod field {
    /// `monom_internal.join_sets` has this column and the next too.
    pub const KEY: i32 = 1;
    pub const MODEL: i32 = 2;
    pub const BINDING: i32 = 3;
    pub const UNUSABLE: i32 = 4;
    pub const JOIN_SET: i32 = 5;
    pub const JOIN_POSITION: i32 = 6;
}

/// Looks up one of the extension's tables. A look-alike, which anyone may create where monom is absent, is ignored.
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

/// Opens one of the extension's tables for a command, waiting for any lock.
pub fn open(name: &str) -> Result<StoreTable> {
    require(name).map(StoreTable::wait_and_open)
}

/// Returns a field of the relation's row in `monom_internal.models`, as text.
pub fn read_field(relation: Oid, field: i32) -> Result<Option<String>> {
    let found = open("models")?.find(RowKey::Oid(relation), |row| row.text(field));
    Ok(found.flatten())
}

/// Sets a text field of the relation's row in `monom_internal.models`, if it has one.
pub fn update_field(relation: Oid, field: i32, text: Option<&str>) -> Result<()> {
    if StoreTable::update(require("models")?, RowKey::Oid(relation), field, text) {
        announce_change(relation);
    }
    Ok(())
}

/// Makes every backend drop its bound models at commit, and its cached plans for the relation and its inheritors.
pub fn announce_change(relation: Oid) {
    if catalog::class(relation).is_some() {
        let inheritors = catalog::inheritors(relation);
        inheritors.into_iter().for_each(catalog::invalidate);
    }
    // The invalidations are counted only by the backends that are there to receive them.
    shared_memory::count_change_at_commit(catalog::self_and_ancestors(relation).skip(1).collect());
    // Invalidating the store drops every bound model, including those of the tables joined to this one.
    find("models").into_iter().for_each(catalog::invalidate);
}

pub fn are_installed() -> bool {
    find("models").is_some()
}

/// Locks the store for reading. A command calls this before it uses the cache, which never waits for a lock.
pub fn lock_for_reading() {
    let found = ["models", "join_sets"].into_iter().filter_map(find);
    found.for_each(locks::lock_for_reading);
}

/// Runs SQL as the extension's owner, who alone can reach the store. The caller checks the user's privileges.
pub fn execute(sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Record>> {
    let owner = catalog::owner(require("models")?).ok_or_else(missing)?;
    let settings = [READ_SETTINGS, &[("monom.watch", "off")]].concat();
    privileges::as_role(owner, &settings, || spi::execute(sql, parameters))
}

/// Runs a query with [`execute`], and returns the OIDs in its first column.
pub fn query_oids(sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Oid>> {
    let relation = |record: &Record| database::parse(record[0].as_deref()).map(Oid::from_u32);
    execute(sql, parameters)?.iter().map(relation).collect()
}

/// Returns every table that has a model, in order of name.
pub fn trained_relations() -> Result<Vec<Oid>> {
    let sql = "SELECT pg_class.oid FROM monom_internal.models
               JOIN pg_class ON pg_class.oid = relation ORDER BY relation::text COLLATE \"C\"";
    query_oids(sql, &[])
}

/// Whether a publication includes the store.
pub fn are_published() -> Result<bool> {
    let sql = "SELECT FROM pg_publication_tables WHERE schemaname = 'monom_internal' LIMIT 1";
    Ok(!execute(sql, &[])?.is_empty())
}

/// Deletes the models of dropped tables, and the join sets that no model refers to.
pub fn delete_orphans() -> Result<()> {
    execute("SELECT monom_internal.sweep()", &[]).map(drop)
}
