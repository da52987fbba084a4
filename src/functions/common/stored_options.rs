//! The options and joins that tables were last trained with.

use std::collections::HashMap;

use monom_pipeline::error::Result;
use monom_pipeline::joins::Join;
use monom_pipeline::options::Options;
use monom_pipeline::record::TrainingRecord;

use super::access::is_owned;
use super::learned_joins::LearnedJoins;
use super::status::ModelStatus;
use super::table_reading::readable_columns;
use crate::pg::Oid;
use crate::store::write;

/// What is stored for some tables and for all that are joined to them.
#[derive(Default)]
pub struct StoredOptions {
    pub joins: Vec<Join>,
    pub of_joins: Options,
    of_tables: HashMap<u32, Options>,
}

impl StoredOptions {
    /// Locks their models, so that it stays true. Leaves out the joins that the user can no longer train.
    pub fn of(tables: &[Oid]) -> Result<Self> {
        write::lock(tables.iter().copied())?;
        let mut stored = Self::default();
        let mut pending = tables.to_vec();
        while let Some(table) = pending.pop() {
            if stored.of_tables.contains_key(&table.to_u32()) {
                continue;
            }
            stored.of_tables.insert(table.to_u32(), of_table(table));
            let Some(learned) = LearnedJoins::of(table)? else {
                continue;
            };
            stored.of_joins = of_learned(&learned);
            for join in learned.joins() {
                let sides = join.tables().map(Oid::from);
                if sides.into_iter().all(is_owned) && !stored.joins.contains(join) {
                    pending.extend(sides);
                    stored.joins.push(join.clone());
                }
            }
        }
        Ok(stored)
    }

    /// Has a table learn these columns, in place of those that it was last told to.
    pub fn set_columns(&mut self, table: Oid, columns: Vec<String>) {
        self.of_tables.entry(table.to_u32()).or_default().columns = Some(columns);
    }

    pub fn of_table(&self, table: u32) -> Options {
        self.of_tables.get(&table).cloned().unwrap_or_default()
    }
}

/// The options that one table was last trained with. `columns` is empty if all that it named are gone.
pub fn of_table(table: Oid) -> Options {
    let mut options =
        for_this_server(ModelStatus::find(table).and_then(|status| status.record().ok()));
    options.columns = options
        .columns
        .map(|columns| readable_columns(table, &columns).unwrap_or_default());
    options
}

/// The options that a table's joins were last trained with, if it has any.
pub fn of_joins(table: Oid) -> Result<Option<Options>> {
    Ok(LearnedJoins::of(table)?.as_ref().map(of_learned))
}

fn of_learned(joins: &LearnedJoins) -> Options {
    for_this_server(TrainingRecord::from_json(&joins.model.training).ok())
}

/// A model that was trained on a GPU elsewhere must still be trainable here.
fn for_this_server(record: Option<TrainingRecord>) -> Options {
    let mut options = record.map(|record| record.options).unwrap_or_default();
    options
        .device
        .take_if(|device| device.eq_ignore_ascii_case("cuda"));
    options
}
