//! Models in the database, and in each backend's memory.

pub mod cache;
pub mod change;
pub mod layout;
pub mod trained;
pub mod values;
pub mod write;

use monom_pipeline::database::{READ_SETTINGS, Record};
use monom_pipeline::error::{Error, Result};

use crate::pg::spi::{self, Parameter};
use crate::pg::{Oid, catalog, session};

const SCHEMA: &str = "monom_internal";

/// The numbers of the columns of `monom_internal.models`. New ones only ever go at the end.
mod column {
    pub const MODEL: i32 = 2;
    pub const BINDING: i32 = 3;
    pub const UNUSABLE: i32 = 4;
    pub const JOIN_SET: i32 = 5;
    pub const JOIN_POSITION: i32 = 6;
}

/// One of the extension's tables, if it is installed here. Anyone may make a look-alike where it is not.
pub fn table(name: &str) -> Option<Oid> {
    catalog::find_relation(SCHEMA, name).filter(|&oid| catalog::belongs_to_extension(oid, c"monom"))
}

/// Waits for any lock on the store, which the cache does not.
pub fn wait() {
    table("models")
        .into_iter()
        .for_each(|store| catalog::lock(store, pgrx::pg_sys::AccessShareLock));
}

/// Runs SQL as the extension's owner, who alone can reach the store. The caller checks the user's rights.
pub fn execute(sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Record>> {
    let class = table("models")
        .and_then(catalog::class)
        .ok_or_else(|| Error::internal("monom's tables are missing"))?;
    session::restricted(class.owner, READ_SETTINGS, || spi::execute(sql, parameters))
}

/// The relations in the first column of a query on the store.
pub fn relations(sql: &str, parameters: &[Parameter<'_>]) -> Result<Vec<Oid>> {
    let oid = |record: &Record| {
        Ok(Oid::from_u32(monom_pipeline::database::parse(
            record[0].as_deref(),
        )?))
    };
    execute(sql, parameters)?.iter().map(oid).collect()
}

/// Every table that has a model, by name.
pub fn trained_relations() -> Result<Vec<Oid>> {
    relations(
        "SELECT pg_class.oid FROM monom_internal.models JOIN pg_class ON pg_class.oid = relation
         ORDER BY relation::text COLLATE \"C\"",
        &[],
    )
}

/// Whether a new connection could plan a query on the table, or on a partition, without loading the library.
pub fn lacks_markers(relation: Oid) -> Result<bool> {
    let sql: &str = "SELECT monom_internal.unmarked($1::oid) LIMIT 1";
    Ok(!relations(
        sql,
        &[Parameter::Text(Some(&relation.to_u32().to_string()))],
    )?
    .is_empty())
}

/// The tables that share the relation's join model, each at its place in that model.
pub fn joined_with(relation: Oid) -> Result<Vec<(usize, Oid)>> {
    let records: Vec<Record> = execute(
        "SELECT other.join_position, other.relation::oid
         FROM monom_internal.models own JOIN monom_internal.models other USING (join_set)
         WHERE own.relation = $1::oid AND EXISTS (SELECT FROM pg_class WHERE oid = other.relation) ORDER BY 1",
        &[Parameter::Text(Some(&relation.to_u32().to_string()))],
    )?;
    let number = |field: &Option<String>| monom_pipeline::database::parse::<u32>(field.as_deref());
    records
        .iter()
        .map(|record| {
            Ok((
                number(&record[0])? as usize,
                Oid::from_u32(number(&record[1])?),
            ))
        })
        .collect()
}

/// The bytea that a query on the store finds for a relation, which it takes as `$1`.
pub fn bytes(sql: &str, relation: Oid) -> Result<Option<Vec<u8>>> {
    let records: Vec<Record> = execute(
        sql,
        &[Parameter::Text(Some(&relation.to_u32().to_string()))],
    )?;
    let digits: Option<&str> = records
        .first()
        .and_then(|record| record[0].as_deref()?.strip_prefix("\\x"));
    let digit = |letter: u8| char::from(letter).to_digit(16).unwrap_or(0) as u8;
    Ok(digits.map(|own| {
        own.as_bytes()
            .as_chunks()
            .0
            .iter()
            .map(|&[high, low]| digit(high) << 4 | digit(low))
            .collect()
    }))
}
