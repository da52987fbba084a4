//! Looks up what advice needs to know of a table: whether it can be trained, its model, and its keys.

use std::collections::HashMap;
use std::rc::Rc;

use monom_pipeline::catalog::{Table, TypeCache};
use monom_pipeline::context::Context;
use monom_pipeline::database::{Database, Record, parse};
use monom_pipeline::error::Result;
use monom_pipeline::joins::{Join, Side};

use crate::functions::common::status::ModelStatus;
use crate::functions::common::table_reading::{AS_CALLER, read};
use crate::pg::backend::{background, subtransaction};
use crate::pg::{Oid, catalog};
use crate::store::access::{is_owned, lock_all_as_owner};

/// A table that the user could train as it is now.
pub struct Trainable {
    pub relation: Oid,
    /// `None` if the table has no model.
    pub status: Option<ModelStatus>,
    unique_keys: Vec<Vec<String>>,
    /// The table's foreign keys, each with the referencing side first.
    pub foreign_keys: Vec<Join>,
}

impl Trainable {
    /// Whether some columns of `relation`, which is this table or one of its partitions, include a unique key.
    pub fn has_unique_key_among(&self, relation: u32, attnums: &[i16]) -> bool {
        let columns = column_names(relation, attnums);
        let is_among = |key: &Vec<String>| key.iter().all(|column| columns.contains(column));
        self.unique_keys.iter().any(is_among)
    }
}

#[derive(Default)]
pub struct TableCache(HashMap<u32, Option<Rc<Trainable>>>);

impl TableCache {
    /// Returns the table whose model would serve the relation, if the user can train it. That is the relation itself,
    /// unless it is an untrained partition of a trained table.
    pub fn trainable(&mut self, relation: u32) -> Option<Rc<Trainable>> {
        let look_up = || {
            let trained = catalog::self_and_ancestors(relation.into())
                .find(|&oid| ModelStatus::find(oid).is_some());
            let table = Some(trained.unwrap_or(relation.into())).filter(|&oid| is_owned(oid))?;
            try_reading(&[table], |context| describe(context.database, table))?.map(Rc::new)
        };
        self.0.entry(relation).or_insert_with(look_up).clone()
    }
}

/// Returns the names of those columns that still exist.
pub fn column_names(relation: u32, attnums: &[i16]) -> Vec<String> {
    let name = |&attnum: &i16| Some(catalog::attribute(relation.into(), attnum)?.name);
    attnums.iter().filter_map(name).collect()
}

/// Runs `work` with the role and locks that training would have, and then releases the locks. Returns `None` on any
/// error, which training would meet too. In the worker that includes a lock's timeout, so that other tables get advice.
pub fn try_reading<T>(relations: &[Oid], work: impl FnOnce(Context<'_>) -> Result<T>) -> Option<T> {
    let locked = || {
        lock_all_as_owner(relations.iter().map(|oid| oid.to_u32()))?;
        read(relations, 1, work)
    };
    let work = || subtransaction::read_only_then_rollback(locked);
    match background::is_worker() {
        true => subtransaction::attempt_unless_locked(work)?.ok(),
        false => subtransaction::attempt(work).ok()?.ok(),
    }
}

/// Reads a table's keys. Returns `None` if it is empty, has no sortable column, or is a foreign table, whose training
/// is for its owner to decide on.
fn describe(database: &dyn Database, relation: Oid) -> Result<Option<Trainable>> {
    let table = Table::describe(database, relation.to_u32())?;
    let (mut types, mut has_order) = (TypeCache::new(database), false);
    for attribute in &table.attributes {
        has_order = has_order || types.sortable(attribute.type_oid)?.is_some();
    }
    let first_row = format!("SELECT FROM {} LIMIT 1", table.sql());
    if !has_order || table.is_foreign || database.records(&first_row)?.is_empty() {
        return Ok(None);
    }
    Ok(Some(Trainable {
        relation,
        status: ModelStatus::find(relation),
        unique_keys: unique_keys(table.oid)?,
        foreign_keys: foreign_keys(table.oid)?,
    }))
}

/// Returns the key columns of each valid unique index that is neither partial nor on expressions.
fn unique_keys(table: u32) -> Result<Vec<Vec<String>>> {
    let records = AS_CALLER.records(&format!(
        "SELECT indexrelid, attname FROM pg_index
         JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey[0:indnkeyatts - 1])
         WHERE indrelid = {table} AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
         ORDER BY 1"
    ))?;
    let keys = records.chunk_by(|left, right| left[0] == right[0]);
    keys.map(|key| field_of_each(key, 1)).collect()
}

fn foreign_keys(table: u32) -> Result<Vec<Join>> {
    let records = AS_CALLER.records(&format!(
        "SELECT k.oid, c.attname, p.attname, confrelid
         FROM pg_constraint k, unnest(conkey, confkey) WITH ORDINALITY AS pair (referencing, referenced, ordinal),
              pg_attribute c, pg_attribute p
         WHERE contype = 'f' AND conparentid = 0 AND conrelid = {table}
           AND (c.attrelid, c.attnum) = (conrelid, referencing) AND (p.attrelid, p.attnum) = (confrelid, referenced)
         ORDER BY 1, ordinal"
    ))?;
    let join = |key: &[Record]| {
        let side = |table, field| field_of_each(key, field).map(|columns| Side { table, columns });
        let parent = parse(key[0][3].as_deref())?;
        Ok(Join([side(table, 1)?, side(parent, 2)?]))
    };
    let keys = records.chunk_by(|left, right| left[0] == right[0]);
    keys.map(join).collect()
}

fn field_of_each(records: &[Record], field: usize) -> Result<Vec<String>> {
    let value = |record: &Record| parse(record[field].as_deref());
    records.iter().map(value).collect()
}
