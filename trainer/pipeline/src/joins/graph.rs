//! Connected joins as tables, keys and groups of keys that share their values.

use monom_models::limits;

use super::named::{Join, Side};
use crate::catalog::{Operand, SortableType, Table, Types, is_null};
use crate::database::{Database, parse};
use crate::error::{Cause, Error, Result};

const INTEGERS: [&str; 3] = ["smallint", "integer", "bigint"];
/// Their hashes fold 64 bits into 32, so that distinct keys would collide.
const FOLDED: [&str; 4] = [
    "bigint",
    "timestamp without time zone",
    "timestamp with time zone",
    "time without time zone",
];

pub struct Key {
    pub table: usize,
    pub columns: Vec<Operand>,
    pub group: usize,
}

/// One column of a group's keys.
pub struct Part {
    /// The type that all the keys' values convert to.
    pub kind: SortableType,
    /// If not, its text is hashed instead.
    hashes_well: bool,
}

pub struct Graph {
    pub tables: Vec<Table>,
    pub keys: Vec<Key>,
    pub edges: Vec<[usize; 2]>,
    pub groups: Vec<Vec<Part>>,
}

/// Fails as training these joins would before it reads a row.
pub fn check(database: &dyn Database, joins: &[Join]) -> Result<()> {
    Graph::new(database, joins).map(drop)
}

impl Graph {
    /// Keys that any chain of joins links are one group. Refuses more than a model can hold.
    pub fn new(database: &dyn Database, joins: &[Join]) -> Result<Self> {
        let mut graph = Self {
            tables: Vec::new(),
            keys: Vec::new(),
            edges: Vec::new(),
            groups: Vec::new(),
        };
        let mut types = Types::new(database);
        for join in joins {
            let [left, right] = graph.aligned(join);
            let edge = [
                graph.key(database, &mut types, &left)?,
                graph.key(database, &mut types, &right)?,
            ];
            let [kept, merged] = edge.map(|key| graph.keys[key].group);
            graph
                .keys
                .iter_mut()
                .filter(|key| key.group == merged)
                .for_each(|key| key.group = kept);
            graph.edges.push(edge);
            if graph.tables.len() > limits::CONNECTED_TABLES
                || graph.keys.len().max(graph.edges.len()) > limits::JOIN_KEYS
            {
                let hint = format!(
                    "Name joins that connect at most {} tables by {} keys.",
                    limits::CONNECTED_TABLES,
                    limits::JOIN_KEYS
                );
                return Err(
                    Error::new(Cause::Limit, "too many tables are joined to each other").hint(hint),
                );
            }
        }
        let mut labels: Vec<usize> = graph.keys.iter().map(|key| key.group).collect();
        labels.sort_unstable();
        labels.dedup();
        graph
            .keys
            .iter_mut()
            .for_each(|key| key.group = labels.partition_point(|&label| label < key.group));
        for group in 0..labels.len() {
            let keys: Vec<&Key> = graph.keys.iter().filter(|key| key.group == group).collect();
            let parts = (0..keys[0].columns.len())
                .map(|part| graph.common(database, &mut types, &keys, part));
            let parts = parts.collect::<Result<_>>()?;
            graph.groups.push(parts);
        }
        Ok(graph)
    }

    /// The key that the group's first join names first, for messages.
    pub fn name_of_group(&self, group: usize) -> String {
        let key = self.keys.iter().find(|key| key.group == group);
        let key = key.expect("every group has a key");
        let columns: Vec<_> = key.columns.iter().map(|column| &*column.name).collect();
        let table = &self.tables[key.table].name.name;
        format!("the key ({}) of \"{table}\"", columns.join(", "))
    }

    /// For each key of a table, SQL for a bigint that is equal where the server finds values equal:
    /// an integer itself, and else a hash.
    pub fn numbers_sql(&self, table: usize) -> Vec<String> {
        let hash = |key: &Key| {
            if let [only] = &self.groups[key.group][..]
                && INTEGERS.contains(&&*only.kind.name)
            {
                return format!("{}::{}", key.columns[0].sql(None), only.kind.name);
            }
            let value = |(column, part): (&Operand, &Part)| {
                format!(
                    "{}::{}{}",
                    column.sql(None),
                    part.kind.name,
                    if part.hashes_well { "" } else { "::text" }
                )
            };
            let values: Vec<String> = key
                .columns
                .iter()
                .zip(&self.groups[key.group])
                .map(value)
                .collect();
            let nulls: Vec<String> = key
                .columns
                .iter()
                .map(|column| is_null(&column.sql(None)))
                .collect();
            format!(
                "CASE WHEN {} THEN NULL ELSE hash_record_extended(ROW({}), 0) END",
                nulls.join(" OR "),
                values.join(", ")
            )
        };
        self.keys
            .iter()
            .filter(|key| key.table == table)
            .map(hash)
            .collect()
    }

    /// The join with its columns in the order of a key that is known already.
    fn aligned(&self, Join(sides): &Join) -> [Side; 2] {
        let order = |side: &Side| -> Option<Vec<usize>> {
            let like = self.keys.iter().filter(|key| {
                self.tables[key.table].oid == side.table && key.columns.len() == side.columns.len()
            });
            like.into_iter().find_map(|key| {
                key.columns
                    .iter()
                    .map(|column| side.columns.iter().position(|name| *name == column.name))
                    .collect()
            })
        };
        let Some(order) = sides.iter().find_map(order) else {
            return sides.clone();
        };
        sides.each_ref().map(|side| Side {
            table: side.table,
            columns: order.iter().map(|&at| side.columns[at].clone()).collect(),
        })
    }

    /// The number of a side's key, which is added, with its table, if it is new.
    fn key(
        &mut self,
        database: &dyn Database,
        types: &mut Types<'_>,
        side: &Side,
    ) -> Result<usize> {
        let table = self
            .tables
            .iter()
            .position(|table| table.oid == side.table)
            .unwrap_or(self.tables.len());
        if table == self.tables.len() {
            self.tables.push(Table::describe(database, side.table)?);
        }
        let is_same = |key: &Key| {
            key.table == table
                && key
                    .columns
                    .iter()
                    .map(|column| &column.name)
                    .eq(&side.columns)
        };
        if let Some(known) = self.keys.iter().position(is_same) {
            return Ok(known);
        }
        let mut columns = Vec::new();
        for name in &side.columns {
            let described = &self.tables[table];
            described.attribute(name)?;
            let unordered = || {
                Error::new(
                    Cause::WrongKind,
                    format!(
                        "the values of {}.{name} cannot be compared",
                        described.name.name
                    ),
                )
                .hint("Join on columns whose type has a default btree order.")
            };
            columns.push(
                described
                    .operand(database, types, name)?
                    .ok_or_else(unordered)?,
            );
        }
        self.keys.push(Key {
            table,
            columns,
            group: self.keys.len(),
        });
        Ok(self.keys.len() - 1)
    }

    /// The type in which one column of all these keys is compared, or else why there is none.
    fn common(
        &self,
        database: &dyn Database,
        types: &mut Types<'_>,
        keys: &[&Key],
        part: usize,
    ) -> Result<Part> {
        let columns = || {
            keys.iter()
                .map(|key| (&self.tables[key.table], &key.columns[part]))
        };
        let incomparable = |why: String| {
            let names: Vec<String> = columns()
                .map(|(table, column)| {
                    format!("{}.{} ({})", table.name.name, column.name, column.kind.name)
                })
                .collect();
            Error::new(
                Cause::WrongKind,
                format!("the types of {} cannot be compared", names.join(" and ")),
            )
            .detail(why)
            .hint("Join columns of like types and collations.")
        };
        let values: Vec<String> = columns()
            .map(|(table, column)| {
                format!(
                    "(SELECT {} FROM {} WHERE false)",
                    column.sql(None),
                    table.sql()
                )
            })
            .collect();
        // Sorting the value also finds collations that conflict.
        let found = database.attempt(&format!(
            "SELECT pg_typeof(value)::oid FROM (SELECT coalesce({}) AS value ORDER BY 1) common",
            values.join(", ")
        ))?;
        let oid: u32 = parse(found.map_err(incomparable)?[0][0].as_deref())?;
        let kind = types
            .sortable(oid)?
            .ok_or_else(|| incomparable("They have no common order.".to_owned()))?;
        let is_hashable = database
            .attempt(&format!(
                "SELECT hash_record_extended(ROW(NULL::{}), 0)",
                kind.name
            ))?
            .is_ok();
        Ok(Part {
            hashes_well: is_hashable && !FOLDED.contains(&&*kind.name),
            kind,
        })
    }
}
