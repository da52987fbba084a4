//! The tables that one run reads: a single table, or several with the keys that join them.

use std::sync::Arc;

use crate::catalog::Table;
use crate::context::Context;
use crate::effort::{self, TableEffort};
use crate::error::Result;
use crate::joins::{Graph, Join, Keys, RandomJoins};
use crate::options::Options;
use crate::progress;
use crate::scan::{ExistingModel, Source, SourceWithKeys, TableReader};
use crate::scratch::{MAX_MEMORY_BYTES, Scratch};

/// The scanned tables of one training or scoring run, and their join keys.
pub struct Scope {
    pub tables: Vec<Source>,
    /// The join keys; empty for a single table.
    pub keys: Keys,
    /// Random join trees, each with a result row, on which generated join queries are centred.
    pub(crate) random_joins: RandomJoins,
    pub(crate) scratch: Arc<Scratch>,
    /// The fraction of a training's progress that reading has taken.
    pub(crate) read_fraction: f64,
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
        let surveyed = context.stage(&subject, 0.0..0.0, |context| {
            TableReader::new(context, table, options, Vec::new(), None)
        })?;
        let read_fraction = read_fraction(&[(surveyed.effort(), options.clone())]);
        let SourceWithKeys { source, .. } =
            context.stage(&subject, 0.0..read_fraction, |context| {
                surveyed.read(context, &scratch, options.settings()?.seed)
            })?;
        Ok(Self {
            tables: vec![source],
            keys: Keys::default(),
            random_joins: RandomJoins::default(),
            scratch,
            read_fraction,
        })
    }

    /// Reads the tables of `joins` and their keys. The joins must be connected; see [`crate::joins::connected_sets`].
    pub fn joined(
        context: Context<'_>,
        joins: &[Join],
        options_of: &dyn Fn(u32) -> Options,
    ) -> Result<Self> {
        Self::joined_keeping(context, joins, options_of, &|_| None)
    }

    /// Like [`Self::joined`]. A table for which `existing_of` has a model that still fits is read only for its joins.
    pub fn joined_keeping(
        context: Context<'_>,
        joins: &[Join],
        options_of: &dyn Fn(u32) -> Options,
        existing_of: &dyn Fn(u32) -> Option<ExistingModel>,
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
                TableReader::new(
                    context,
                    table.clone(),
                    &options,
                    keys,
                    existing_of(table.oid),
                )
            })?);
        }

        let efforts = Vec::from_iter(surveyed.iter().map(TableReader::effort));
        let options = graph.tables.iter().map(|table| options_of(table.oid));
        let read_fraction = read_fraction(&Vec::from_iter(efforts.iter().copied().zip(options)));
        let seconds = efforts
            .iter()
            .map(|table| table.reading())
            .chain([effort::reading_joins(&efforts)]);
        let mut spans = progress::divide(0.0..read_fraction, seconds);
        let of_joins = spans.remove(efforts.len());
        let (mut tables, mut key_hashes) = (Vec::new(), Vec::new());
        for (index, (table, span)) in surveyed.into_iter().zip(spans).enumerate() {
            let seed = seed_of(&table.source.table)?;
            let read = context.stage(&subject(index), span, |context| {
                table.read(context, &scratch, seed)
            })?;
            tables.push(read.source);
            key_hashes.push(read.key_hashes);
        }

        let seed = seed_of(&graph.tables[0])?;
        context.stage("the joins", of_joins, |context| {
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
                read_fraction,
            })
        })
    }

    /// Returns what the time to train each table depends on.
    pub(crate) fn efforts(&self) -> Vec<TableEffort> {
        let effort = |(index, source): (usize, &Source)| {
            let keys = self
                .keys
                .keys
                .iter()
                .filter(|key| key.table == index)
                .count();
            source.effort(source.rows(), keys, source.kept.is_some())
        };
        self.tables.iter().enumerate().map(effort).collect()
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

fn read_fraction(tables: &[(TableEffort, Options)]) -> f64 {
    let [reading, training] = effort::of_run(tables);
    reading / (reading + training)
}
