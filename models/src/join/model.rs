//! A trained model of the joins among some tables.

use super::schema::JoinSchema;
use crate::network::{Architecture, TrainedNetwork, classic, join};
use crate::table::{Column, TableName};
use crate::{Invalid, Training, require};

#[derive(Clone, Debug)]
pub(super) enum Fast {
    Monotone(join::Fast),
    Classic(classic::Fast),
}

#[derive(Clone, Debug)]
pub struct JoinModel {
    pub(super) schema: JoinSchema,
    trained: TrainedNetwork,
    /// The logarithm of the largest join that a classic network can express.
    pub(crate) log_largest: f32,
    pub(super) fast: Fast,
    pub training: Training,
}

impl JoinSchema {
    pub fn monotone_config(&self, hidden: usize) -> join::Config {
        join::Config {
            tables: self.tables.len(),
            keys: self.keys.len(),
            hidden,
        }
    }

    pub fn classic_config(&self, hidden: usize, log_largest: f32) -> classic::Config {
        let columns: usize = self.tables.iter().map(|table| table.columns).sum();
        classic::Config {
            tables: self.tables.len(),
            columns,
            joins: self.edges.len(),
            hidden,
            log_largest,
        }
    }
}

impl JoinModel {
    pub fn new(
        schema: JoinSchema,
        trained: TrainedNetwork,
        log_largest: f32,
    ) -> Result<Self, Invalid> {
        schema.check()?;
        trained.check_size()?;
        require(
            (0.0..=200.0).contains(&log_largest),
            "the largest join is out of range",
        )?;
        let fast = match trained.architecture {
            Architecture::Monotone => {
                trained
                    .weights
                    .check(&schema.monotone_config(trained.hidden))?;
                Fast::Monotone(join::Fast::new(&trained.weights))
            }
            Architecture::Classic => {
                let config = schema.classic_config(trained.hidden, log_largest);
                trained.weights.check(&config)?;
                Fast::Classic(classic::Fast::new(&config, &trained.weights))
            }
        };
        Ok(Self {
            schema,
            trained,
            log_largest,
            fast,
            training: Training::default(),
        })
    }

    pub fn schema(&self) -> &JoinSchema {
        &self.schema
    }

    pub fn trained(&self) -> &TrainedNetwork {
        &self.trained
    }

    /// Drops the joins that `is_dropped` picks by their place and their two tables.
    pub fn drop_edges(&mut self, is_dropped: impl Fn(usize, [usize; 2]) -> bool) {
        for (at, edge) in self.schema.edges.iter_mut().enumerate() {
            edge.dropped |= is_dropped(at, edge.keys.map(|key| self.schema.keys[key].table));
        }
    }

    /// Gives the tables their present names. One that has none gets a name that no table can have.
    pub fn rename_tables(&mut self, name: impl Fn(usize) -> Option<TableName>) {
        for (at, table) in self.schema.tables.iter_mut().enumerate() {
            table.table = name(at).unwrap_or(TableName {
                schema: String::new(),
                name: String::new(),
            });
        }
    }

    /// Shows `rename` each column of each key, with the place of the key's table.
    pub fn rename_keys(&mut self, mut rename: impl FnMut(usize, &mut Column)) {
        for key in &mut self.schema.keys {
            key.columns
                .iter_mut()
                .for_each(|column| rename(key.table, column));
        }
    }

    pub fn joins_table(&self, table: usize) -> bool {
        self.schema
            .live_edges(|_| true)
            .flat_map(|edge| edge.keys)
            .any(|key| self.schema.keys[key].table == table)
    }
}
