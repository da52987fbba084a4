//! The join graph: connected joins resolved to tables, keys, and groups of keys that share their values.

use monom_models::limits;

use super::join::{Join, Side};
use crate::catalog::{Operand, SortableType, Table, TypeCache, is_null_sql};
use crate::database::{Database, parse};
use crate::error::{Cause, Error, Result};

const INTEGERS: [&str; 3] = ["smallint", "integer", "bigint"];
/// Types whose hash functions first reduce 64 bits to 32, so that distinct keys would collide.
const WEAKLY_HASHED: [&str; 4] = [
    "bigint",
    "timestamp without time zone",
    "timestamp with time zone",
    "time without time zone",
];

/// The columns of one side of a join. `table` and `group` are indexes in the [`Graph`].
pub struct Key {
    pub table: usize,
    pub columns: Vec<Operand>,
    pub group: usize,
}

/// One column of a group's keys, which may be composite.
pub struct KeyGroupColumn {
    /// The type that all the keys' values convert to.
    pub common_type: SortableType,
    /// Whether the type has a good 64-bit hash function. If not, its text is hashed instead.
    hashes_well: bool,
}

#[derive(Default)]
pub struct Graph {
    pub tables: Vec<Table>,
    pub keys: Vec<Key>,
    pub edges: Vec<[usize; 2]>,
    pub groups: Vec<Vec<KeyGroupColumn>>,
}

/// Checks that these joins can be trained, without reading a row.
pub fn check(database: &dyn Database, joins: &[Join]) -> Result<()> {
    Graph::new(database, joins).map(drop)
}

impl Graph {
    /// Resolves the joins. Keys that any chain of joins links form one group. Fails if there are more tables or keys
    /// than a model can hold, or if a group's types cannot be compared.
    pub fn new(database: &dyn Database, joins: &[Join]) -> Result<Self> {
        let mut graph = Self::default();
        let mut types = TypeCache::new(database);
        for join in joins {
            let [left, right] = graph.aligned_sides(join);
            let edge = [
                graph.intern_key(database, &mut types, &left)?,
                graph.intern_key(database, &mut types, &right)?,
            ];
            let [kept, merged] = edge.map(|key| graph.keys[key].group);
            for key in graph.keys.iter_mut().filter(|key| key.group == merged) {
                key.group = kept;
            }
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
        // Number the groups that are left from zero.
        let mut ids: Vec<_> = graph.keys.iter().map(|key| key.group).collect();
        ids.sort_unstable();
        ids.dedup();
        for key in &mut graph.keys {
            key.group = ids.partition_point(|&id| id < key.group);
        }
        for group in 0..ids.len() {
            let keys: Vec<_> = graph.keys.iter().filter(|key| key.group == group).collect();
            let group_columns = (0..keys[0].columns.len())
                .map(|index| graph.resolve_column(database, &mut types, &keys, index));
            let group_columns = group_columns.collect::<Result<_>>()?;
            graph.groups.push(group_columns);
        }
        Ok(graph)
    }

    /// Describes a group by its first key, for messages.
    pub fn name_of_group(&self, group: usize) -> String {
        let key = self.keys.iter().find(|key| key.group == group);
        let key = key.expect("every group has a key");
        let columns: Vec<_> = key.columns.iter().map(|column| &*column.name).collect();
        let table = &self.tables[key.table].name.name;
        format!("the key ({}) of \"{table}\"", columns.join(", "))
    }

    /// Returns [`Self::bigint_sql`] for each key of a table.
    pub fn keys_sql(&self, table: usize) -> Vec<String> {
        let keys = self.keys.iter().filter(|key| key.table == table);
        keys.map(|key| self.bigint_sql(key)).collect()
    }

    /// Returns SQL for a bigint that is equal wherever the server finds the key's values equal: an integer key itself,
    /// and otherwise a hash. It is NULL if any of the key's columns is.
    fn bigint_sql(&self, key: &Key) -> String {
        let group_columns = &self.groups[key.group];
        if let [only] = &group_columns[..]
            && INTEGERS.contains(&&*only.common_type.name)
        {
            return format!("{}::{}", key.columns[0].sql(None), only.common_type.name);
        }
        let (mut values, mut nulls) = (Vec::new(), Vec::new());
        for (column, shared) in key.columns.iter().zip(group_columns) {
            let value = column.sql(None);
            let cast = if shared.hashes_well { "" } else { "::text" };
            values.push(format!("{value}::{}{cast}", shared.common_type.name));
            nulls.push(is_null_sql(&value));
        }
        let (values, nulls) = (values.join(", "), nulls.join(" OR "));
        format!("CASE WHEN {nulls} THEN NULL ELSE hash_record_extended(ROW({values}), 0) END")
    }

    /// Returns the join's sides, with their columns reordered to match a known key if one has the same columns.
    fn aligned_sides(&self, Join(sides): &Join) -> [Side; 2] {
        let order = |side: &Side| -> Option<Vec<usize>> {
            let mut candidates = self.keys.iter().filter(|key| {
                self.tables[key.table].oid == side.table && key.columns.len() == side.columns.len()
            });
            candidates.find_map(|key| {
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
            columns: order.iter().map(|&old| side.columns[old].clone()).collect(),
        })
    }

    /// Returns the index of a side's key, first adding the key and its table if they are new.
    fn intern_key(
        &mut self,
        database: &dyn Database,
        types: &mut TypeCache<'_>,
        side: &Side,
    ) -> Result<usize> {
        let known = self.tables.iter().position(|table| table.oid == side.table);
        let table = known.unwrap_or(self.tables.len());
        if table == self.tables.len() {
            self.tables.push(Table::describe(database, side.table)?);
        }
        let is_same = |key: &Key| {
            let names = key.columns.iter().map(|column| &column.name);
            key.table == table && names.eq(&side.columns)
        };
        if let Some(known) = self.keys.iter().position(is_same) {
            return Ok(known);
        }
        let mut columns = Vec::new();
        for name in &side.columns {
            let described = &self.tables[table];
            described.attribute(name)?;
            let unordered = || {
                let table = &described.name.name;
                let message = format!("the values of {table}.{name} cannot be compared");
                Error::new(Cause::WrongKind, message)
                    .hint("Join on columns whose type has a default btree order.")
            };
            let operand = described.operand(database, types, name)?;
            columns.push(operand.ok_or_else(unordered)?);
        }
        self.keys.push(Key {
            table,
            columns,
            group: self.keys.len(),
        });
        Ok(self.keys.len() - 1)
    }

    /// Finds the type in which one column of all these keys is compared, by having the server resolve a COALESCE of
    /// them. Fails if there is none, or it has no order.
    fn resolve_column(
        &self,
        database: &dyn Database,
        types: &mut TypeCache<'_>,
        keys: &[&Key],
        index: usize,
    ) -> Result<KeyGroupColumn> {
        let columns = || {
            keys.iter()
                .map(|key| (&self.tables[key.table], &key.columns[index]))
        };
        let incomparable = |why: String| {
            let names: Vec<_> = columns()
                .map(|(table, column)| {
                    format!(
                        "{}.{} ({})",
                        table.name.name, column.name, column.base_type.name
                    )
                })
                .collect();
            let message = format!("the types of {} cannot be compared", names.join(" and "));
            Error::new(Cause::WrongKind, message)
                .detail(why)
                .hint("Join columns of like types and collations.")
        };
        let subquery = |(table, column): (&Table, &Operand)| {
            let (value, table) = (column.sql(None), table.sql());
            format!("(SELECT {value} FROM {table} WHERE false)")
        };
        let values: Vec<_> = columns().map(subquery).collect();
        // Sorting the value also finds collations that conflict.
        let found = database.attempt(&format!(
            "SELECT pg_typeof(value)::oid FROM (SELECT coalesce({}) AS value ORDER BY 1) common",
            values.join(", ")
        ))?;
        let oid: u32 = parse(found.map_err(incomparable)?[0][0].as_deref())?;
        let common_type = types
            .sortable(oid)?
            .ok_or_else(|| incomparable("They have no common order.".to_owned()))?;
        let probe = format!(
            "SELECT hash_record_extended(ROW(NULL::{}), 0)",
            common_type.name
        );
        let is_hashable = database.attempt(&probe)?.is_ok();
        Ok(KeyGroupColumn {
            hashes_well: is_hashable && !WEAKLY_HASHED.contains(&&*common_type.name),
            common_type,
        })
    }
}
