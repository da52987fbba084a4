//! The options and joins that tables were last trained with.

use std::collections::{HashMap, HashSet};

use monom_pipeline::error::Result;
use monom_pipeline::joins::Join;
use monom_pipeline::options::Options;
use monom_pipeline::record::TrainingRecord;

use super::learned_joins::{LearnedJoins, is_owned_join};
use super::status::ModelStatus;
use super::table_reading::readable_columns;
use crate::pg::Oid;
use crate::store::write;

/// The stored joins and training options of some tables, and of all the tables that are joined to them.
#[derive(Default)]
pub struct StoredOptions {
    pub joins: Vec<Join>,
    pub of_joins: Options,
    table_options: HashMap<u32, Options>,
    trained: HashSet<u32>,
}

impl StoredOptions {
    /// Reads the options, and locks the models so that they stay current. Omits a join with a table that the user does
    /// not own, since the user cannot train it.
    pub fn of(tables: &[Oid]) -> Result<Self> {
        write::lock(tables.iter().copied())?;
        let mut stored = Self::default();
        let mut pending = tables.to_vec();
        while let Some(table) = pending.pop() {
            if stored.table_options.contains_key(&table.to_u32()) {
                continue;
            }
            stored.table_options.insert(table.to_u32(), of_table(table));
            stored
                .trained
                .extend(ModelStatus::find(table).map(|_| table.to_u32()));
            let Some(learned) = LearnedJoins::of(table)? else {
                continue;
            };
            stored.of_joins = options_of_learned(&learned);
            for join in learned.joins() {
                if is_owned_join(join) && !stored.joins.contains(join) {
                    pending.extend(join.tables().map(Oid::from));
                    stored.joins.push(join.clone());
                }
            }
        }
        Ok(stored)
    }

    /// Replaces the columns that a table is to learn.
    pub fn set_columns(&mut self, table: Oid, columns: Vec<String>) {
        let options = self.table_options.entry(table.to_u32()).or_default();
        options.columns = Some(columns);
    }

    pub fn has_model(&self, table: u32) -> bool {
        self.trained.contains(&table)
    }

    pub fn of_table(&self, table: u32) -> Options {
        self.table_options.get(&table).cloned().unwrap_or_default()
    }
}

/// Returns the options that one table was last trained with. `columns` is empty if all that it named are gone.
pub fn of_table(table: Oid) -> Options {
    let record = ModelStatus::find(table).and_then(|status| status.record().ok());
    let mut options = for_this_server(record);
    if let Some(columns) = &mut options.columns {
        *columns = readable_columns(table, columns).unwrap_or_default();
    }
    options
}

/// Returns the options that a table's joins were last trained with, if it has any.
pub fn of_joins(table: Oid) -> Result<Option<Options>> {
    Ok(LearnedJoins::of(table)?.as_ref().map(options_of_learned))
}

fn options_of_learned(joins: &LearnedJoins) -> Options {
    for_this_server(TrainingRecord::from_json(&joins.model.training).ok())
}

/// Returns a record's options without any choice of a GPU, so that a model from elsewhere can be trained here.
fn for_this_server(record: Option<TrainingRecord>) -> Options {
    let mut options = record.map(|record| record.options).unwrap_or_default();
    let is_gpu = |device: &mut String| device.eq_ignore_ascii_case("cuda");
    options.device.take_if(is_gpu);
    options
}
