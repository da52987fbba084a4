//! Resolving the joins to learn, from a user's join condition or from the foreign keys.

use super::join::{Join, Side};
use crate::catalog::Table;
use crate::context::Monitor;
use crate::database::{Database, identifier, parse};
use crate::error::{Cause, Error, Result};
use crate::workload::sql::parse_join;

/// Resolves a condition such as `a.x = b.y AND a.z = b.w`, under the user's own search path.
pub fn resolve(database: &dyn Database, condition: &str) -> Result<Join> {
    let malformed = |why: &str| {
        let message = format!("malformed join condition \"{condition}\"");
        Error::new(Cause::BadInput, message)
            .detail(why)
            .hint("Write it as 'a.x = b.y', with AND between the columns of a composite key.")
    };
    let column = |mut parts: Vec<String>| -> Result<(u32, String)> {
        let name = parts
            .pop()
            .filter(|_| !parts.is_empty())
            .ok_or_else(|| malformed("A column lacks its table."))?;
        let table: Vec<_> = parts.iter().map(|part| identifier(part)).collect();
        let missing = |_| {
            let message = format!("relation \"{}\" does not exist", parts.join("."));
            Error::new(Cause::UnknownTable, message)
        };
        let oid = Table::find(database, &table.join(".")).map_err(missing)?;
        Ok((oid, name))
    };
    let mut join: Option<Join> = None;
    for (left, right) in parse_join(condition).map_err(|why| malformed(&why))? {
        let mut pair = [column(left)?, column(right)?];
        let sides = || {
            pair.each_ref().map(|(table, _)| Side {
                table: *table,
                columns: Vec::new(),
            })
        };
        let join = join.get_or_insert_with(|| Join(sides()));
        if join.tables() != pair.each_ref().map(|&(table, _)| table) {
            pair.reverse();
        }
        let Join(sides) = join;
        for (side, (table, name)) in sides.iter_mut().zip(pair) {
            if side.table != table || side.columns.contains(&name) {
                return Err(malformed(
                    "It must join two tables, and name each column once.",
                ));
            }
            side.columns.push(name);
        }
    }
    join.ok_or_else(|| malformed("It is empty."))
}

/// Returns the foreign keys between the caller's tables, less those of empty tables. `count` runs a `SELECT count(*)`
/// that reads the table with the given OID.
pub fn foreign_keys(
    database: &dyn Database,
    monitor: &dyn Monitor,
    count: impl Fn(u32, &str) -> Result<u64>,
) -> Result<Vec<Join>> {
    let records = database.records(
        "WITH mine AS (
           SELECT c.oid, c.oid::regclass::text COLLATE \"C\" AS name FROM pg_class c
           WHERE pg_has_role(c.relowner, 'USAGE') AND c.relpersistence <> 't'
             AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e'))
         SELECT k.oid, parent.oid, p.attname, child.oid, c.attname, parent.name, child.name
         FROM pg_constraint k JOIN mine parent ON parent.oid = k.confrelid JOIN mine child ON child.oid = k.conrelid,
              unnest(k.confkey, k.conkey) WITH ORDINALITY AS pair (referenced, referencing, ordinal)
              , pg_attribute p, pg_attribute c
         WHERE k.contype = 'f' AND k.conparentid = 0
           AND (p.attrelid, p.attnum) = (parent.oid, referenced) AND (c.attrelid, c.attnum) = (child.oid, referencing)
         ORDER BY parent.name, child.name, k.conname, ordinal",
    )?;
    let mut joins = Vec::new();
    'keys: for key in records.chunk_by(|a, b| a[0] == b[0]) {
        for (table, name) in [(1, 5), (3, 6)].map(|(table, name)| (&key[0][table], &key[0][name])) {
            let name: String = parse(name.as_deref())?;
            let sql = format!("SELECT count(*) FROM (SELECT FROM {name} LIMIT 1) first");
            if count(parse(table.as_deref())?, &sql)? == 0 {
                monitor.notice(&format!("left out a foreign key of {name}, which is empty"));
                continue 'keys;
            }
        }
        // A side's OID is in one field of the records, and its column's name in the next.
        let side = |field: usize| -> Result<Side> {
            let columns = key.iter().map(|record| parse(record[field + 1].as_deref()));
            Ok(Side {
                table: parse(key[0][field].as_deref())?,
                columns: columns.collect::<Result<_>>()?,
            })
        };
        joins.push(Join([side(1)?, side(3)?]));
    }
    if joins.is_empty() {
        return Err(Error::new(
            Cause::BadInput,
            "found no foreign keys between tables that you own and that hold rows",
        )
        .hint("Name the joins, as in monom_train_joins(ARRAY['a.x = b.y'])."));
    }
    Ok(joins)
}
