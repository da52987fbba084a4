//! Fits one network again and again to the same labelled queries, with other options each time.

use std::time::Instant;

use monom_models::join::JoinModel;
use monom_models::table::TableModel;

use super::UserWorkload;
use super::joins::PreparedJoins;
use super::table::PreparedTable;
use super::training_data::TrainingData;
use crate::context::Context;
use crate::error::Result;
use crate::estimate::{can_encode, table_rows};
use crate::options::{Architecture, Options};
use crate::queries::Select;
use crate::record::TrainingRecord;
use crate::scope::{Focus, Scope};
use crate::score::LabelledWorkload;
use crate::summarise::ClusteredSummary;

/// The training data of a scope's main network: that of its joins if it has any, or else that of its one table.
pub struct Experiment<'a> {
    prepared: Prepared<'a>,
    architecture: Architecture,
    /// The queries of the tables' own networks, if the main one is that of the joins.
    of_tables: Vec<TrainingData>,
}

enum Prepared<'a> {
    Table(Box<PreparedTable<'a>>),
    /// The joins, and the models of their tables if the network is monotone. Those are trained once.
    Joins(Box<PreparedJoins<'a>>, Vec<TableModel>),
}

/// One fitted network of an experiment.
pub struct FittedRun<'a> {
    pub record: TrainingRecord,
    model: Model<'a>,
}

enum Model<'a> {
    Table(TableModel),
    Joins(JoinModel, &'a PreparedJoins<'a>, &'a [TableModel]),
}

impl<'a> Experiment<'a> {
    /// Summarises the tables and labels the queries. On joins, a classic network also learns the workload's queries on
    /// one table, as in the paper. A monotone one leaves those to the tables' models.
    pub fn new(
        context: Context<'_>,
        scope: &'a Scope,
        options: &Options,
        workload: &UserWorkload,
    ) -> Result<Self> {
        let settings = options.settings()?;
        let architecture = settings.architecture;
        if let Focus::Table(table) = scope.focus() {
            let prepared = PreparedTable::new(context, scope, table, options, workload, false)?;
            return Ok(Self {
                prepared: Prepared::Table(prepared.into()),
                architecture,
                of_tables: Vec::new(),
            });
        }
        let is_classic = architecture == Architecture::Classic;
        let (mut summaries, mut tables, mut of_tables) = (Vec::new(), Vec::new(), Vec::new());
        for table in 0..scope.tables.len() {
            if is_classic {
                let summary =
                    ClusteredSummary::for_classic_joins(context, scope, table, settings.seed);
                summaries.push(summary?);
            } else {
                let options = &options.for_joined_table();
                let prepared = PreparedTable::new(context, scope, table, options, workload, true)?;
                tables.push(prepared.fit(context, options, Instant::now())?);
                summaries.push(prepared.clustered);
                of_tables.push(prepared.training_data);
            }
        }
        let workload = match is_classic {
            true => workload,
            false => &workload.part_for(Focus::Joins),
        };
        let joins = PreparedJoins::new(context, scope, summaries, options, workload)?;
        Ok(Self {
            prepared: Prepared::Joins(joins.into(), tables),
            architecture,
            of_tables,
        })
    }

    fn data(&self) -> &TrainingData {
        match &self.prepared {
            Prepared::Table(table) => &table.training_data,
            Prepared::Joins(joins, _) => joins.data(),
        }
    }

    pub fn can_estimate(&self, select: &Select) -> bool {
        can_encode(self.architecture, select)
    }

    /// Iterates over every query that a network of the experiment is trained or validated on.
    pub fn seen_queries(&self) -> impl Iterator<Item = &Select> {
        let all = self.of_tables.iter().chain([self.data()]);
        all.flat_map(|data| data.training.selects().chain(data.held_out.selects()))
    }

    pub fn training(&self) -> &LabelledWorkload {
        &self.data().training
    }

    pub fn held_out(&self) -> &LabelledWorkload {
        &self.data().held_out
    }

    /// Fits the network. `options` may differ from the experiment's only in what concerns fitting.
    pub fn fit(&self, context: Context<'_>, options: &Options) -> Result<FittedRun<'_>> {
        let (training, model) = match &self.prepared {
            Prepared::Table(table) => {
                let model = table.fit(context, options, Instant::now())?;
                (model.description.training.clone(), Model::Table(model))
            }
            Prepared::Joins(joins, tables) => {
                let model = joins.fit(context, tables, options, Instant::now())?;
                (model.training.clone(), Model::Joins(model, joins, tables))
            }
        };
        Ok(FittedRun {
            record: TrainingRecord::from_json(&training)?,
            model,
        })
    }
}

impl FittedRun<'_> {
    /// Estimates the rows of queries that the network can encode.
    pub fn estimate(&self, context: Context<'_>, selects: &[&Select]) -> Result<Vec<f64>> {
        let model = &self.model;
        context.map("scoring", selects, 256, |select| match model {
            Model::Table(model) => table_rows(model, &select.scans[0]),
            Model::Joins(model, joins, tables) => joins.estimate(model, tables, select),
        })
    }
}
