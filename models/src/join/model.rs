//! A trained model of the joins among some tables.

use super::carried::{CarriedSummary, unseen_by_cluster};
use super::schema::JoinSchema;
use crate::network::{Architecture, TrainedNetwork, classic, join};
use crate::summary::{Reranking, Summary};
use crate::table::{Column, TableName};
use crate::{Invalid, Training, require};

#[derive(Clone, Debug)]
pub(super) enum PlainNetwork {
    Monotone(join::PlainJoinModule),
    Classic(classic::PlainMscn),
}

#[derive(Clone, Debug)]
pub struct JoinModel {
    pub(super) schema: JoinSchema,
    trained: TrainedNetwork,
    /// The log row count of the largest join that a classic network can express.
    pub(crate) max_log_rows: f32,
    pub(super) network: PlainNetwork,
    pub training: Training,
}

impl JoinSchema {
    pub fn monotone_config(&self, hidden: usize) -> join::Config {
        join::Config {
            tables: self.tables.len(),
            keys: self.keys.len(),
            hidden,
            averages_with_synopsis: true,
        }
    }

    pub fn classic_config(&self, hidden: usize, max_log_rows: f32) -> classic::Config {
        let columns: usize = self.tables.iter().map(|table| table.columns).sum();
        classic::Config {
            tables: self.tables.len(),
            columns,
            joins: self.edges.len(),
            hidden,
            max_log_rows,
        }
    }
}

impl JoinModel {
    pub fn new(
        schema: JoinSchema,
        trained: TrainedNetwork,
        max_log_rows: f32,
    ) -> Result<Self, Invalid> {
        schema.check()?;
        trained.check_size()?;
        require(
            (0.0..=200.0).contains(&max_log_rows),
            "the largest join is out of range",
        )?;
        let network = match trained.architecture {
            Architecture::Monotone => {
                let config = join::Config {
                    averages_with_synopsis: trained
                        .weights
                        .arrays
                        .contains_key(join::SYNOPSIS_LOGITS),
                    ..schema.monotone_config(trained.hidden)
                };
                trained.weights.check(&config)?;
                PlainNetwork::Monotone(join::PlainJoinModule::new(&trained.weights))
            }
            Architecture::Classic => {
                let config = schema.classic_config(trained.hidden, max_log_rows);
                trained.weights.check(&config)?;
                PlainNetwork::Classic(classic::PlainMscn::new(&config, &trained.weights))
            }
        };
        Ok(Self {
            schema,
            trained,
            max_log_rows,
            network,
            training: Training::default(),
        })
    }

    pub fn schema(&self) -> &JoinSchema {
        &self.schema
    }

    pub fn trained(&self) -> &TrainedNetwork {
        &self.trained
    }

    pub(super) fn averages_with_synopsis(&self) -> bool {
        matches!(&self.network, PlainNetwork::Monotone(network) if network.averages_with_synopsis())
    }

    /// Drops the joins that `is_dropped` picks, given each join's index and its two tables.
    pub fn drop_edges(&mut self, is_dropped: impl Fn(usize, [usize; 2]) -> bool) {
        for (index, edge) in self.schema.edges.iter_mut().enumerate() {
            edge.dropped |= is_dropped(index, edge.keys.map(|key| self.schema.keys[key].table));
        }
    }

    /// Gives the tables their current names. A table with none gets an empty name, which matches no real table.
    pub fn rename_tables(&mut self, name: impl Fn(usize) -> Option<TableName>) {
        for (index, table) in self.schema.tables.iter_mut().enumerate() {
            table.table = name(index).unwrap_or(TableName {
                schema: String::new(),
                name: String::new(),
            });
        }
    }

    /// Calls `rename` on each column of each key, with the index of the key's table.
    pub fn rename_keys(&mut self, mut rename: impl FnMut(usize, &mut Column)) {
        for key in &mut self.schema.keys {
            key.columns
                .iter_mut()
                .for_each(|column| rename(key.table, column));
        }
    }

    /// Whether any join that is not dropped involves the table.
    pub fn joins_table(&self, table: usize) -> bool {
        self.schema
            .live_edges(|_| true)
            .flat_map(|edge| edge.keys)
            .any(|key| self.schema.keys[key].table == table)
    }

    /// Returns the summary by whose clusters the joins count a table's keys, given its `current` model's summary.
    pub fn counted_summary<'a>(&'a self, table: usize, current: &'a Summary) -> &'a Summary {
        let carried = self.schema.tables[table].carried.as_ref();
        carried.map_or(current, |carried| &carried.summary)
    }

    /// Returns the fraction of a table model's rows that the joins were trained on.
    pub fn known_fraction(&self, table: usize) -> f64 {
        let carried = self.schema.tables[table].carried.as_ref();
        carried.map_or(1.0, |carried| carried.known_fraction)
    }

    /// Carries the joins over from a table's `old` summary to its `new` one. `rerankings` map the counts of the old
    /// [`Self::counted_summary`] to the new dictionaries.
    pub fn carry_over(
        &mut self,
        table: usize,
        [old, new]: [&Summary; 2],
        rerankings: &[Reranking],
        known_fraction: f64,
    ) -> Result<(), Invalid> {
        let learned = self.counted_summary(table, old);
        let mixture = new
            .mixture()
            .ok_or_else(|| Invalid("the clusters are missing".to_owned()))?;
        // Only a table that is joined row by row has a use for its sample.
        let is_by_row = self.schema.tables[table].by_row;
        let summary = learned.reranked(rerankings, if is_by_row { usize::MAX } else { 1 })?;
        let carried = CarriedSummary {
            unseen_by_cluster: unseen_by_cluster(&summary, new, mixture, known_fraction),
            summary,
            known_fraction,
        };
        if let Some(synopsis) = self.schema.synopses.get_mut(table) {
            synopsis.rows = synopsis.rows.reranked(rerankings);
        }
        let joined = &mut self.schema.tables[table];
        (joined.fingerprint, joined.carried) = (new.fingerprint(), Some(carried));
        self.schema.check()
    }
}
