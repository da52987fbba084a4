//! What the catalogs say of the tables that statements mention.

use std::collections::HashMap;
use std::rc::Rc;

use monom_pipeline::catalog::{Table, TypeCache};
use monom_pipeline::context::Context;
use monom_pipeline::database::{Database, Record, parse};
use monom_pipeline::error::Result;
use monom_pipeline::joins::{Join, Side};

use crate::functions::common::access::{is_owned, lock_as_owner};
use crate::functions::common::status::ModelStatus;
use crate::functions::common::table_reading::{AS_CALLER, read};
use crate::pg::backend::subtransaction;
use crate::pg::{Oid, catalog};

/// A table that the user could train as it is now.
pub struct Trainable {
    pub relation: Oid,
    pub status: Option<ModelStatus>,
    pub unique_keys: Vec<Vec<String>>,
    /// Each has this table first.
    pub foreign_keys: Vec<Join>,
}

impl Trainable {
    pub fn has_unique_key_among(&self, columns: &[String]) -> bool {
        let is_among = |key: &Vec<String>| key.iter().all(|column| columns.contains(column));
        self.unique_keys.iter().any(is_among)
    }
}

/// Looks each table up once.
#[derive(Default)]
pub struct Tables(HashMap<u32, Option<Rc<Trainable>>>);

impl Tables {
    /// The table whose model would serve the relation: itself, unless it is a partition of a trained one.
    pub fn trainable(&mut self, relation: u32) -> Option<Rc<Trainable>> {
        let look_up = || {
            let lineage = || lineage(relation.into());
            let trained = lineage().find(|&table| ModelStatus::find(table).is_some());
            let relation = Some(trained.unwrap_or(relation.into())).filter(|&own| is_owned(own))?;
            let described = attempt(&[relation], |context| describe(context.database, relation));
            described.flatten().map(Rc::new)
        };
        self.0.entry(relation).or_insert_with(look_up).clone()
    }
}

/// The relation, then the table that it is a partition of, and so on.
pub fn lineage(relation: Oid) -> impl Iterator<Item = Oid> {
    std::iter::successors(Some(relation), |&child| catalog::partition_parent(child))
}

/// Reads as training would, and then gives up the locks. `None` if training would refuse.
pub fn attempt<T>(relations: &[Oid], work: impl FnOnce(Context<'_>) -> Result<T>) -> Option<T> {
    let locked = || {
        for &relation in relations {
            lock_as_owner(relation)?;
        }
        read(relations, 1, work)
    };
    subtransaction::attempt(|| subtransaction::read_only_then_rollback(locked))
        .ok()?
        .ok()
}

/// `None` if it is empty or has nothing to learn. A foreign table is for its owner to decide on.
fn describe(database: &dyn Database, relation: Oid) -> Result<Option<Trainable>> {
    let (table, mut types) = (
        Table::describe(database, relation.to_u32())?,
        TypeCache::new(database),
    );
    let mut has_order = false;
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
        unique_keys: unique_keys(relation)?,
        foreign_keys: foreign_keys(relation)?,
    }))
}

fn unique_keys(relation: Oid) -> Result<Vec<Vec<String>>> {
    let records = AS_CALLER.records(&format!(
        "SELECT indexrelid, attname FROM pg_index
         JOIN pg_attribute ON attrelid = indrelid AND attnum = ANY (indkey[0:indnkeyatts - 1])
         WHERE indrelid = {} AND indisunique AND indisvalid AND indpred IS NULL AND indexprs IS NULL
         ORDER BY 1",
        relation.to_u32()
    ))?;
    by_first_field(&records).map(|key| names(key, 1)).collect()
}

fn foreign_keys(relation: Oid) -> Result<Vec<Join>> {
    let records = AS_CALLER.records(&format!(
        "SELECT k.oid, c.attname, p.attname, confrelid
         FROM pg_constraint k, unnest(conkey, confkey) WITH ORDINALITY AS pair (referencing, referenced, place),
              pg_attribute c, pg_attribute p
         WHERE contype = 'f' AND conparentid = 0 AND conrelid = {}
           AND (c.attrelid, c.attnum) = (conrelid, referencing) AND (p.attrelid, p.attnum) = (confrelid, referenced)
         ORDER BY 1, place",
        relation.to_u32()
    ))?;
    let join = |key: &[Record]| {
        let child = Side {
            table: relation.to_u32(),
            columns: names(key, 1)?,
        };
        let parent = Side {
            table: parse(key[0][3].as_deref())?,
            columns: names(key, 2)?,
        };
        Ok(Join([child, parent]))
    };
    by_first_field(&records).map(join).collect()
}

fn by_first_field(records: &[Record]) -> impl Iterator<Item = &[Record]> {
    records.chunk_by(|left, right| left[0] == right[0])
}

fn names(records: &[Record], field: usize) -> Result<Vec<String>> {
    let name = |record: &Record| parse(record[field].as_deref());
    records.iter().map(name).collect()
}
