//! The tables that one run reads: a single table, or several with the keys that join them.

use std::sync::Arc;

use crate::catalog::Table;
use crate::context::Context;
use crate::error::Result;
use crate::joins::{Graph, Join, Keys, RandomJoins};
use crate::options::Options;
use crate::progress::{self, READING};
use crate::scan::{Source, SourceWithKeys, TableReader};
use crate::scratch::{MAX_MEMORY_BYTES, Scratch};

/// The fixed cost of reading a table, in cells (rows times columns), for dividing up the progress bar.
const CELLS_PER_TABLE: u64 = 100_000;

/// The scanned tables of one training or scoring run, and their join keys.
pub struct Scope {
    pub tables: Vec<Source>,
    /// The join keys; empty for a single table.
    pub keys: Keys,
    /// Random join trees, each with a result row, on which generated join queries are centred.
    pub(crate) random_joins: RandomJoins,
    pub(crate) scratch: Arc<Scratch>,
}

/// Which model a set of queries is for: that of one table, by its index in the scope, or that of the joins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Focus {
    Table(usize),
    Joins,
}

impl Scope {
    /// Reads one table. `options.columns` must have been through [`crate::catalog::resolve_columns`].
    pub fn table(context: Context<'_>, oid: u32, options: &Options) -> Result<Self> {
        let scratch = Scratch::new(context.database.scratch_directory(), MAX_MEMORY_BYTES);
        let table = Table::describe(context.database, oid)?;
        let subject = progress::table_subject(&table.name.name, 0, 1);
        let SourceWithKeys { source, .. } = context.stage(&subject, READING, |context| {
            let surveyed = TableReader::new(context, table, options, Vec::new())?;
            surveyed.read(context, &scratch, options.settings()?.seed)
        })?;
        Ok(Self {
            tables: vec![source],
            keys: Keys::default(),
            random_joins: RandomJoins::default(),
            scratch,
        })
    }

    /// Reads the tables of `joins` and their keys. The joins must be connected; see [`crate::joins::connected_sets`].
    pub fn joined(
        context: Context<'_>,
        joins: &[Join],
        options_of: &dyn Fn(u32) -> Options,
    ) -> Result<Self> {
        let scratch = Scratch::new(context.database.scratch_directory(), MAX_MEMORY_BYTES);
        let graph = Graph::new(context.database, joins)?;
        let seed_of = |table: &Table| options_of(table.oid).settings().map(|chosen| chosen.seed);
        let subject = |index: usize| {
            progress::table_subject(&graph.tables[index].name.name, index, graph.tables.len())
        };
        let mut surveyed = Vec::new();
        for (index, table) in graph.tables.iter().enumerate() {
            let options = options_of(table.oid);
            surveyed.push(context.stage(&subject(index), 0.0..0.0, |context| {
                let keys = graph.keys_sql(index);
                TableReader::new(context, table.clone(), &options, keys)
            })?);
        }

        let tables_read = 0.9 * READING.end;
        let sizes = surveyed
            .iter()
            .map(|table| table.value_count() + CELLS_PER_TABLE);
        let spans = progress::divide(0.0..tables_read, sizes);
        let (mut tables, mut key_hashes) = (Vec::new(), Vec::new());
        for (index, (table, span)) in surveyed.into_iter().zip(spans).enumerate() {
            let seed = seed_of(&table.table)?;
            let read = context.stage(&subject(index), span, |context| {
                table.read(context, &scratch, seed)
            })?;
            tables.push(read.source);
            key_hashes.push(read.key_hashes);
        }

        let seed = seed_of(&graph.tables[0])?;
        context.stage("the joins", tables_read..READING.end, |context| {
            let keys =
                context.in_span(0.0..0.5, |context| Keys::new(context, graph, key_hashes))?;
            let random_joins = context.in_span(0.5..1.0, |context| {
                RandomJoins::draw(context, &tables, &keys, seed)
            })?;
            Ok(Self {
                tables,
                keys,
                random_joins,
                scratch,
            })
        })
    }

    /// Returns the factor from a count over the rows read to the whole table's; above 1 only for a sampled table.
    pub fn scale(&self, focus: Focus) -> f64 {
        let Focus::Table(table) = focus else {
            return 1.0;
        };
        self.tables[table].table_rows as f64 / self.tables[table].rows() as f64
    }

    /// Returns the scope's main model: that of the joins if there are any, or else that of its one table.
    pub fn focus(&self) -> Focus {
        if self.keys.keys.is_empty() {
            Focus::Table(0)
        } else {
            Focus::Joins
        }
    }
}
