//! The common fields of a table's JSON documents, as expressions to learn.

use super::table::Table;
use crate::database::{Database, Record, identifier, literal, parse};
use crate::error::Result;

const JSON_TYPE: u32 = 114;
const JSONB_TYPE: u32 = 3802;
/// The random documents of a column that are looked into, and the most that each may take as stored.
const DOCUMENTS: usize = 1000;
const DOCUMENT_BYTES: usize = 20_000;
/// A field is common if one document in this many has it.
const RAREST: usize = 50;
const DEEPEST: usize = 3;
/// Values that are longer than this on average are prose.
const WIDEST_BYTES: usize = 64;
const MOST_FIELDS: usize = 16;

pub(super) struct Field {
    /// As the server prints it, such as `((detail -> 'size'::text) ->> 'unit'::text)`.
    pub expression: String,
    /// Reading a `json` document's text can fail, where `jsonb` was checked as it was stored.
    pub may_fail: bool,
    documents: u64,
    values: u64,
}

/// The commonest first, and of those the ones with the fewest values.
pub(super) fn common_fields(database: &dyn Database, table: &Table) -> Result<Vec<Field>> {
    let mut fields = Vec::new();
    for attribute in &table.attributes {
        if ![JSON_TYPE, JSONB_TYPE].contains(&attribute.type_oid) {
            continue;
        }
        let field = |record: &Record| -> Result<Field> {
            Ok(Field {
                expression: parse(record[0].as_deref())?,
                may_fail: attribute.type_oid == JSON_TYPE,
                documents: parse(record[1].as_deref())?,
                values: parse(record[2].as_deref())?,
            })
        };
        let records = database.attempt(&query(table, &attribute.name))?;
        for record in records.unwrap_or_default() {
            fields.push(field(&record)?);
        }
    }
    fields.sort_by_key(|field| (std::cmp::Reverse(field.documents), field.values));
    fields.truncate(MOST_FIELDS);
    Ok(fields)
}

/// A key with a backslash is passed over, since it prints in more than one way.
fn query(table: &Table, column: &str) -> String {
    format!(
        "WITH RECURSIVE documents AS (
           SELECT {name} AS document FROM {table} WHERE pg_column_size({name}) <= {DOCUMENT_BYTES}
           ORDER BY hashint8(row_number() OVER ()) LIMIT {DOCUMENTS}),
         fields (as_json, as_text, value, depth) AS (
           SELECT quote_ident({quoted}), NULL, document::jsonb, 0 FROM documents
           UNION ALL
           SELECT format('(%s -> %L::text)', as_json, key), format('(%s ->> %L::text)', as_json, key),
                  member, depth + 1
           FROM fields, jsonb_each(CASE jsonb_typeof(value) WHEN 'object' THEN value END) AS each (key, member)
           WHERE depth < {DEEPEST} AND strpos(key, chr(92)) = 0 AND octet_length(key) <= {WIDEST_BYTES})
         SELECT as_text COLLATE \"C\", count(*), count(DISTINCT value) FROM fields
         WHERE depth > 0 AND jsonb_typeof(value) IN ('string', 'number', 'boolean')
         GROUP BY 1
         HAVING count(*) > 1 AND count(*) * {RAREST} >= (SELECT count(*) FROM documents)
            AND avg(octet_length(value::text)) <= {WIDEST_BYTES}
         ORDER BY 2 DESC, 3, 1 LIMIT {MOST_FIELDS}",
        name = identifier(column),
        quoted = literal(column),
        table = table.sql(),
    )
}
