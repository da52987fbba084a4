//! Training the model of a scope's joins, once its tables' models are trained.

use std::time::Instant;

use monom_models::NewRows;
use monom_models::join::{Estimator, JoinModel, JoinSchema, Member};
use monom_models::network::{TrainedNetwork, Weights};
use monom_models::summary::Summary;
use monom_models::table::TableModel;

use super::UserWorkload;
use super::training_data::{FITTED, SCORED_PER_REPORT, TrainingData};
use crate::context::{Context, Stream, random};
use crate::error::{Error, Result};
use crate::estimate::{join_estimator, join_member};
use crate::fit::{Encoded, Fitted};
use crate::options::{Architecture, Options, Settings};
use crate::queries::{Scan, Select};
use crate::scope::{Focus, Scope};
use crate::summarise::ClusteredSummary;
use crate::{effort, joins, progress};

/// A scope's join schema and labelled join queries, on which a network can be fitted.
pub(super) struct PreparedJoins<'a> {
    scope: &'a Scope,
    summaries: Vec<Summary>,
    schema: JoinSchema,
    training_data: TrainingData,
}

impl<'a> PreparedJoins<'a> {
    /// Counts the keys and labels the queries. The network learns all of `workload`, even its queries on one table.
    pub fn new(
        context: Context<'_>,
        scope: &'a Scope,
        summaries: Vec<ClusteredSummary>,
        options: &Options,
        workload: &UserWorkload,
    ) -> Result<Self> {
        let settings = settings(scope, options)?;
        let phases = effort::training_joins(&scope.efforts(), settings.queries);
        let [counting, labelling] =
            progress::split(0.0..1.0, [phases.summarising, phases.labelling]);
        let schema = context.in_span(counting, |context| {
            let Scope { tables, keys, .. } = scope;
            joins::build_schema(context, tables, keys, &summaries, settings.seed)
        })?;
        let training_data = context.in_span(labelling, |context| {
            TrainingData::new(context, scope, Focus::Joins, &settings, workload, None)
        })?;
        Ok(Self {
            scope,
            summaries: summaries.into_iter().map(|each| each.summary).collect(),
            schema,
            training_data,
        })
    }

    pub fn data(&self) -> &TrainingData {
        &self.training_data
    }

    /// Fits the join network, and scores the model on the held-out queries. `tables` are the joined tables' models, of
    /// which a classic network needs none.
    pub fn fit(
        &self,
        context: Context<'_>,
        tables: &[TableModel],
        options: &Options,
        started: Instant,
    ) -> Result<JoinModel> {
        let settings = settings(self.scope, options)?;
        let data = &self.training_data;
        let largest = data.training.truths.iter().copied().max().unwrap_or(0);
        let log_largest = (largest.max(2) as f32).ln();
        let model = |weights: Weights| {
            let trained = TrainedNetwork {
                architecture: settings.architecture,
                hidden: settings.hidden,
                weights,
            };
            JoinModel::new(self.schema.clone(), trained, log_largest).map_err(Error::internal)
        };
        // A network's inputs do not depend on its weights, so an untrained model encodes them.
        let random = &mut random(settings.seed, Stream::Weights);
        let Fitted { weights, history } = match settings.architecture {
            Architecture::Monotone => {
                let config = self.schema.monotone_config(settings.hidden);
                let untrained = model(Weights::initial(&config, random))?;
                data.fit(context, &config, &settings, 1.0, |select| {
                    let (input, bounds) =
                        self.estimator(&untrained, tables, select).monotone_input();
                    Encoded { input, bounds }
                })?
            }
            Architecture::Classic => {
                let config = self.schema.classic_config(settings.hidden, log_largest);
                let untrained = model(Weights::initial(&config, random))?;
                let input = |select: &Select| {
                    Encoded::unbounded(self.estimator(&untrained, tables, select).classic_input())
                };
                data.fit(context, &config, &settings, 1.0, input)?
            }
        };
        let mut model = model(weights)?;
        let mut estimate = |selects: &[&Select]| {
            context.in_span(FITTED..1.0, |context| {
                context.map("scoring", selects, SCORED_PER_REPORT, |select| {
                    self.estimate(&model, tables, select)
                })
            })
        };
        model.training = data.record(options, settings, history, started, &mut estimate)?;
        Ok(model)
    }

    /// Estimates the rows of a query that the network can encode.
    pub fn estimate(&self, joins: &JoinModel, tables: &[TableModel], select: &Select) -> f64 {
        let mut estimator = self.estimator(joins, tables, select);
        let all = estimator.all_members();
        estimator
            .classic_rows(all)
            .unwrap_or_else(|| estimator.rows_of(all))
    }

    fn estimator<'m>(
        &self,
        joins: &'m JoinModel,
        tables: &[TableModel],
        select: &Select,
    ) -> Estimator<&'m JoinModel> {
        let member = |scan: &Scan| match joins.trained().architecture {
            Architecture::Monotone => join_member(joins, scan.table, &tables[scan.table], scan),
            // A classic network reads the filters themselves, and no selectivity.
            Architecture::Classic => {
                let summary = &self.summaries[scan.table];
                Member::new(
                    joins,
                    scan.table,
                    summary,
                    &scan.query,
                    1.0,
                    NewRows::default(),
                )
            }
        };
        join_estimator(select.scans.iter().map(member), select)
    }
}

/// Returns the settings for joins, whose default number of queries depends on the tables' sizes.
pub(super) fn settings(scope: &Scope, options: &Options) -> Result<Settings> {
    let affordable = effort::default_join_queries(&scope.efforts()) as i64;
    Options {
        queries: options.queries.or(Some(affordable)),
        ..options.clone()
    }
    .settings()
}
