//! Training one table's model.

use std::time::Instant;

use monom_models::network::TrainedNetwork;
use monom_models::query::Query;
use monom_models::table::{Description, TableModel};
use monom_models::{Training, file};

use super::UserWorkload;
use super::training_data::{FITTED, SCORED_PER_REPORT, TrainingData};
use crate::catalog::Operand;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::estimate::table_rows;
use crate::fit::{Encoded, Fitted};
use crate::options::{Architecture, Options, Settings};
use crate::progress;
use crate::queries::Select;
use crate::scan::{Block, Source};
use crate::scope::{Focus, Scope};
use crate::size_budget::too_small;
use crate::summarise::{ClusteredSummary, Summariser};

/// A table's summary and labelled queries, on which any number of networks can be fitted.
pub(super) struct PreparedTable<'a> {
    source: &'a Source,
    /// The table's rows for each row read; above one if the table was sampled.
    scale: f64,
    pub clustered: ClusteredSummary,
    pub training_data: TrainingData,
}

impl<'a> PreparedTable<'a> {
    /// Summarises the table in the same pass over its rows that labels the queries.
    pub fn new(
        context: Context<'_>,
        scope: &'a Scope,
        table: usize,
        options: &Options,
        workload: &UserWorkload,
        joins_need_clusters: bool,
    ) -> Result<Self> {
        let source = &scope.tables[table];
        let settings = options.settings_for(source.rows())?;
        let focus = Focus::Table(table);
        let with_clusters = joins_need_clusters || settings.architecture == Architecture::Monotone;
        let phases = scope.efforts()[table].training(options);
        let [clustering, labelling] =
            progress::split(0.0..1.0, [phases.summarising, phases.labelling]);
        let mut summariser = context.in_span(clustering, |context| {
            Summariser::new(context, scope, table, with_clusters, settings.seed)
        })?;
        let training_data = context.in_span(labelling, |context| {
            let on_block = &mut |block: &Block| summariser.add(context, block);
            let workload = &workload.part_for(focus);
            TrainingData::new(context, scope, focus, &settings, workload, Some(on_block))
        })?;
        Ok(Self {
            source,
            scale: scope.scale(focus),
            clustered: summariser.finish(context, settings.architecture)?,
            training_data,
        })
    }

    /// Fits a network, and returns the model with its score on the held-out queries. `options` may differ from those
    /// that the table was prepared with only in what concerns fitting.
    pub fn fit(
        &self,
        context: Context<'_>,
        options: &Options,
        started: Instant,
    ) -> Result<TableModel> {
        let settings = options.settings_for(self.source.rows())?;
        let Fitted { weights, history } = self.fit_weights(context, &settings)?;
        let description = Description {
            table: self.source.table.name.clone(),
            rows: self.source.table_rows,
            columns: self.source.operands.iter().map(Operand::column).collect(),
            training: Training::default(),
        };
        let trained = TrainedNetwork {
            architecture: settings.architecture,
            hidden: settings.hidden,
            weights,
        };
        let mut model = TableModel::new(
            description,
            self.source.dictionaries.clone(),
            self.clustered.summary.clone(),
            trained,
        )
        .and_then(|model| model.with_value_sample(self.source.value_sample.clone()))
        .map_err(Error::internal)?;

        let mut estimate = |selects: &[&Select]| {
            context.in_span(FITTED..1.0, |context| {
                context.map("scoring", selects, SCORED_PER_REPORT, |select| {
                    table_rows(&model, &select.scans[0])
                })
            })
        };
        let (size, data) = (settings.size, &self.training_data);
        let record = data.record(options, settings, history, started, &mut estimate)?;
        model.description.training = record;
        if let Some(size) = size {
            let bytes = file::write(&[&model], None).len();
            if bytes > size {
                return Err(too_small(&self.source.table, bytes));
            }
        }
        Ok(model)
    }

    /// Encodes the queries for the chosen architecture, and fits its network.
    fn fit_weights(&self, context: Context<'_>, settings: &Settings) -> Result<Fitted> {
        let (summary, data) = (&self.clustered.summary, &self.training_data);
        match settings.architecture {
            Architecture::Monotone => {
                let config = summary
                    .monotone_config(settings.hidden)
                    .ok_or_else(|| Error::internal("no clusters were prepared"))?;
                data.fit(context, &config, settings, self.scale, |select| {
                    let query = query_of(select);
                    let input = summary.monotone_input(query).expect("there are clusters");
                    let bounds = summary.bounds_with_sample(summary.bounds(query), &input);
                    Encoded { input, bounds }
                })
            }
            Architecture::Classic => {
                let config = summary.classic_config(settings.hidden);
                data.fit(context, &config, settings, self.scale, |select| {
                    Encoded::unbounded(summary.classic_input(query_of(select)))
                })
            }
        }
    }
}

/// Returns the filters of a single-table query.
fn query_of(select: &Select) -> &Query {
    &select.scans[0].query
}
