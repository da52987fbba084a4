//! Finds the common fields of a table's JSON documents, as expressions to learn.

use super::table::Table;
use crate::database::{Database, Record, identifier, literal, parse};
use crate::error::Result;

const JSON_OID: u32 = 114;
const JSONB_OID: u32 = 3802;
/// How many random documents of a column are examined, and the largest stored size of one.
const SAMPLE_DOCUMENTS: usize = 1000;
const MAX_DOCUMENT_BYTES: usize = 20_000;
/// A field is common if at least one document in this many has it.
const MAX_RARITY: usize = 50;
const MAX_DEPTH: usize = 3;
/// A field whose values are longer than this on average is taken to be prose. Also the longest key.
const MAX_FIELD_BYTES: usize = 64;
const MAX_FIELDS: usize = 16;

pub(super) struct Field {
    /// The field's expression as the server prints it, such as `((detail -> 'size'::text) ->> 'unit'::text)`.
    pub expression: String,
    /// Whether evaluation can fail. Extracting text from `json` can, whereas `jsonb` was validated on input.
    pub may_fail: bool,
    documents: u64,
    distinct_values: u64,
}

/// Returns the scalar fields of the table's JSON columns: the most frequent first, then by fewest distinct values.
pub(super) fn common_fields(database: &dyn Database, table: &Table) -> Result<Vec<Field>> {
    let mut fields = Vec::new();
    for attribute in &table.attributes {
        if ![JSON_OID, JSONB_OID].contains(&attribute.type_oid) {
            continue;
        }
        let field = |record: &Record| -> Result<Field> {
            Ok(Field {
                expression: parse(record[0].as_deref())?,
                may_fail: attribute.type_oid == JSON_OID,
                documents: parse(record[1].as_deref())?,
                distinct_values: parse(record[2].as_deref())?,
            })
        };
        let records = database.attempt(&fields_sql(table, &attribute.name))?;
        for record in records.unwrap_or_default() {
            fields.push(field(&record)?);
        }
    }
    fields.sort_by_key(|field| (std::cmp::Reverse(field.documents), field.distinct_values));
    fields.truncate(MAX_FIELDS);
    Ok(fields)
}

/// Returns SQL that selects each common field's expression, document count and distinct values. A key with a backslash
/// is skipped, since it can be printed in more than one way.
fn fields_sql(table: &Table, column: &str) -> String {
    format!(
        "WITH RECURSIVE documents AS (
           SELECT {name} AS document FROM {table} WHERE pg_column_size({name}) <= {MAX_DOCUMENT_BYTES}
           ORDER BY hashint8(row_number() OVER ()) LIMIT {SAMPLE_DOCUMENTS}),
         fields (as_json, as_text, value, depth) AS (
           SELECT quote_ident({quoted}), NULL, document::jsonb, 0 FROM documents
           UNION ALL
           SELECT format('(%s -> %L::text)', as_json, key), format('(%s ->> %L::text)', as_json, key),
                  member, depth + 1
           FROM fields, jsonb_each(CASE jsonb_typeof(value) WHEN 'object' THEN value END) AS each (key, member)
           WHERE depth < {MAX_DEPTH} AND strpos(key, chr(92)) = 0 AND octet_length(key) <= {MAX_FIELD_BYTES})
         SELECT as_text COLLATE \"C\", count(*), count(DISTINCT value) FROM fields
         WHERE depth > 0 AND jsonb_typeof(value) IN ('string', 'number', 'boolean')
         GROUP BY 1
         HAVING count(*) > 1 AND count(*) * {MAX_RARITY} >= (SELECT count(*) FROM documents)
            AND avg(octet_length(value::text)) <= {MAX_FIELD_BYTES}
         ORDER BY 2 DESC, 3, 1 LIMIT {MAX_FIELDS}",
        name = identifier(column),
        quoted = literal(column),
        table = table.sql(),
    )
}
