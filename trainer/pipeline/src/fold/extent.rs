//! Where a table's rows ended when it was read, so that those appended later can be read alone.

use serde::{Deserialize, Serialize};

use crate::catalog::Table;
use crate::database::{Database, identifier, parse};
use crate::error::Result;

/// The pages at a table's end in which its last row is sought first, and how fast that widens.
const LAST_PAGES: u64 = 8;

/// It is stored as JSON, and holds only in the database in which it was taken.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Extent {
    /// The table, or those of its family that hold rows.
    parts: Vec<Part>,
    /// Rows that have changed in place or filled a hole, which no fold has seen.
    pub unread_rows: f64,
    /// See [`definitions`].
    definitions: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Part {
    relation: u32,
    /// A rewrite moves every row, and changes this.
    file: u32,
    /// The page and the item; zeros if there is no row.
    last_row: (u32, u16),
    #[serde(skip)]
    name_sql: String,
}

impl Extent {
    /// On the database's snapshot. `None` if a part is no ordinary table, or may not be read by itself.
    pub fn of(database: &dyn Database, table: u32) -> Result<Option<Self>> {
        let records = database.records(&format!(
            "WITH RECURSIVE family (oid) AS (
               SELECT {table}::oid UNION SELECT inhrelid FROM pg_inherits JOIN family ON inhparent = family.oid)
             SELECT oid, pg_relation_filenode(oid), oid::regclass,
                    pg_relation_size(oid) / current_setting('block_size')::bigint,
                    relam = (SELECT oid FROM pg_am WHERE amname = 'heap') AND relpersistence <> 't'
             FROM family JOIN pg_class USING (oid) WHERE relkind <> 'p' ORDER BY 1"
        ))?;
        let part = |record: &Vec<Option<String>>| {
            let [relation, file, name, pages, is_heap] =
                std::array::from_fn(|at| record[at].as_deref());
            let (Some(name), Some(_), Some("t")) = (name, pages, is_heap) else {
                return Ok(None);
            };
            let (relation, file) = (parse(relation)?, parse(file)?);
            Ok(
                last_row(database, name, parse(pages)?)?.map(|last_row| Part {
                    relation,
                    file,
                    last_row,
                    name_sql: name.to_owned(),
                }),
            )
        };
        let parts: Option<Vec<_>> = records.iter().map(part).collect::<Result<_>>()?;
        let definitions = definitions(database, table)?;
        Ok(parts.map(|parts| Self {
            parts,
            unread_rows: 0.0,
            definitions,
        }))
    }

    /// Whether default training might now choose other columns and expressions.
    pub fn is_redefined(&self, database: &dyn Database, table: u32) -> Result<bool> {
        Ok(definitions(database, table)? != self.definitions)
    }

    /// The rows past an `earlier` extent, as an item of FROM. `None` if there are none, or if a part has
    /// been rewritten or is gone.
    pub(super) fn rows_since(&self, earlier: &Self, table: &Table) -> Option<String> {
        let is_same =
            |part: &Part, other: &Part| (part.relation, part.file) == (other.relation, other.file);
        let remains = |old: &Part| self.parts.iter().any(|part| is_same(part, old));
        earlier.parts.iter().all(remains).then_some(())?;
        let columns: Vec<_> = table
            .attributes
            .iter()
            .map(|column| identifier(&column.name))
            .collect();
        let new_rows = |part: &Part| {
            let old = earlier.parts.iter().find(|old| is_same(part, old));
            let (page, item) = old.map_or((0, 0), |old| old.last_row);
            (part.last_row > (page, item)).then(|| {
                format!(
                    "SELECT {}, tableoid, ctid FROM ONLY {} WHERE ctid > '({page},{item})'",
                    columns.join(", "),
                    part.name_sql
                )
            })
        };
        let selects: Vec<_> = self.parts.iter().filter_map(new_rows).collect();
        (!selects.is_empty()).then(|| format!("({}) appended", selects.join(" UNION ALL ")))
    }
}

/// A number that changes when the table gains a column, or an index or statistics on an expression.
fn definitions(database: &dyn Database, table: u32) -> Result<u64> {
    database.count(&format!(
        "SELECT sum(number) FROM (
           SELECT relnatts::bigint FROM pg_class WHERE oid = {table}
           UNION SELECT hashtext(pg_get_expr(indexprs, indrelid))::bigint & 2147483647 FROM pg_index WHERE indrelid = {table}
           UNION SELECT oid::bigint FROM pg_statistic_ext WHERE stxrelid = {table} AND stxexprs::text LIKE '%{{VAR %'
         ) defined (number)"
    ))
}

/// `None` if the server refuses to read the table.
fn last_row(database: &dyn Database, name_sql: &str, pages: u64) -> Result<Option<(u32, u16)>> {
    let mut searched = LAST_PAGES;
    loop {
        let first = pages.saturating_sub(searched);
        let sql = format!("SELECT max(ctid) FROM ONLY {name_sql} WHERE ctid >= '({first},0)'");
        let Ok(records) = database.attempt(&sql)? else {
            return Ok(None);
        };
        let place = records.concat().pop().flatten().unwrap_or_default();
        match place.trim_matches(['(', ')']).split_once(',') {
            Some((page, item)) => return Ok(Some((parse(Some(page))?, parse(Some(item))?))),
            None if first == 0 => return Ok(Some((0, 0))),
            None => searched *= LAST_PAGES,
        }
    }
}
