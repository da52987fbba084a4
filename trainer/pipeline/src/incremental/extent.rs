//! Where a table's rows ended when it was read, so that those appended later can be read alone.

use serde::{Deserialize, Serialize};

use crate::catalog::Table;
use crate::database::{Database, identifier, parse};
use crate::error::Result;

/// The pages at a table's end that are searched first for its last row, and the factor by which the search widens.
const LAST_PAGES: u64 = 8;

/// A row's page and item number.
type Tid = (u32, u16);

/// The high-water mark of a table: the TID of the last row of each of its heaps. It is stored as JSON, and is valid
/// only in the database in which it was taken.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Extent {
    /// The table itself, and its partitions and children, less those that have no storage.
    #[serde(rename = "parts")]
    heaps: Vec<Heap>,
    /// Rows that were changed, or inserted into free space below the mark, which no incremental refresh has read.
    pub unread_rows: f64,
    /// See [`definitions_hash`].
    definitions: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Heap {
    relation: u32,
    /// The relfilenode. A rewrite moves every row, and changes this.
    file: u32,
    /// The TID of the heap's last row, or zeros if it has none.
    last_row: Tid,
    #[serde(skip)]
    name_sql: String,
}

impl Extent {
    /// Returns the table's extent on the database's snapshot, or `None` if the table or one of its inheritors is not an
    /// ordinary heap table, or cannot be read by itself.
    pub fn of(database: &dyn Database, table: u32) -> Result<Option<Self>> {
        let records = database.records(&format!(
            "WITH RECURSIVE inheritors (oid) AS (
               SELECT {table}::oid UNION SELECT inhrelid FROM pg_inherits JOIN inheritors ON inhparent = inheritors.oid)
             SELECT oid, pg_relation_filenode(oid), oid::regclass,
                    pg_relation_size(oid) / current_setting('block_size')::bigint,
                    relam = (SELECT oid FROM pg_am WHERE amname = 'heap') AND relpersistence <> 't'
             FROM inheritors JOIN pg_class USING (oid) WHERE relkind <> 'p' ORDER BY 1"
        ))?;
        let heap = |record: &Vec<Option<String>>| {
            let [relation, file, name, pages, is_heap] =
                std::array::from_fn(|field| record[field].as_deref());
            let (Some(name), Some(_), Some("t")) = (name, pages, is_heap) else {
                return Ok(None);
            };
            let (relation, file) = (parse(relation)?, parse(file)?);
            let last_row = last_row(database, name, parse(pages)?)?;
            Ok(last_row.map(|last_row| Heap {
                relation,
                file,
                last_row,
                name_sql: name.to_owned(),
            }))
        };
        let heaps: Option<Vec<_>> = records.iter().map(heap).collect::<Result<_>>()?;
        let definitions = definitions_hash(database, table)?;
        Ok(heaps.map(|heaps| Self {
            heaps,
            unread_rows: 0.0,
            definitions,
        }))
    }

    /// Whether the table's definition has changed so that default training might choose other columns and expressions.
    pub fn is_redefined(&self, database: &dyn Database, table: u32) -> Result<bool> {
        Ok(definitions_hash(database, table)? != self.definitions)
    }

    /// Returns a FROM item for the rows past an `earlier` extent, or `None` if there are none, or if a heap has been
    /// rewritten or dropped.
    pub(super) fn rows_since(&self, earlier: &Self, table: &Table) -> Option<String> {
        let is_same =
            |heap: &Heap, other: &Heap| (heap.relation, heap.file) == (other.relation, other.file);
        let remains = |old: &Heap| self.heaps.iter().any(|heap| is_same(heap, old));
        if !earlier.heaps.iter().all(remains) {
            return None;
        }
        let names = table.attributes.iter().map(|column| &column.name);
        let columns: Vec<_> = names.map(|name| identifier(name)).collect();
        let new_rows = |heap: &Heap| {
            let old = earlier.heaps.iter().find(|old| is_same(heap, old));
            let (page, item) = old.map_or((0, 0), |old| old.last_row);
            (heap.last_row > (page, item)).then(|| {
                format!(
                    "SELECT {}, tableoid, ctid FROM ONLY {} WHERE ctid > '({page},{item})'",
                    columns.join(", "),
                    heap.name_sql
                )
            })
        };
        let selects: Vec<_> = self.heaps.iter().filter_map(new_rows).collect();
        (!selects.is_empty()).then(|| format!("({}) appended", selects.join(" UNION ALL ")))
    }
}

/// Returns a number that changes when the table gains a column, or an index or statistics on an expression.
fn definitions_hash(database: &dyn Database, table: u32) -> Result<u64> {
    database.count(&format!(
        "SELECT sum(number) FROM (
           SELECT relnatts::bigint FROM pg_class WHERE oid = {table}
           UNION SELECT hashtext(pg_get_expr(indexprs, indrelid))::bigint & 2147483647 FROM pg_index WHERE indrelid = {table}
           UNION SELECT oid::bigint FROM pg_statistic_ext WHERE stxrelid = {table} AND stxexprs::text LIKE '%{{VAR %'
         ) defined (number)"
    ))
}

/// Finds a heap's last TID by scanning ever more of its last pages. Returns `None` if the server refuses to read it.
fn last_row(database: &dyn Database, name_sql: &str, pages: u64) -> Result<Option<Tid>> {
    let mut searched = LAST_PAGES;
    loop {
        let first = pages.saturating_sub(searched);
        let sql = format!("SELECT max(ctid) FROM ONLY {name_sql} WHERE ctid >= '({first},0)'");
        let Ok(records) = database.attempt(&sql)? else {
            return Ok(None);
        };
        let tid = records.concat().pop().flatten().unwrap_or_default();
        match tid.trim_matches(['(', ')']).split_once(',') {
            Some((page, item)) => return Ok(Some((parse(Some(page))?, parse(Some(item))?))),
            None if first == 0 => return Ok(Some((0, 0))),
            None => searched *= LAST_PAGES,
        }
    }
}
