//! Training the model of a scope's joins, once its tables' models are trained.

use std::time::Instant;

use monom_models::NewRows;
use monom_models::join::{Estimator, JoinModel, JoinSchema, Member};
use monom_models::network::{TrainedNetwork, Weights};
use monom_models::table::TableModel;

use super::UserWorkload;
use super::training_data::{FITTED, SCORED_PER_REPORT, TrainingData};
use crate::context::{Context, Stream, random};
use crate::error::{Error, Result};
use crate::fit::{Encoded, Fitted};
use crate::options::{Architecture, Options, Settings};
use crate::queries::Select;
use crate::scope::{Focus, Scope};
use crate::summarise::ClusteredSummary;
use crate::{effort, joins, progress};

/// A scope's join schema and labelled join queries, on which a network can be fitted.
pub struct PreparedJoins<'a> {
    scope: &'a Scope,
    schema: JoinSchema,
    training_data: TrainingData,
}

impl<'a> PreparedJoins<'a> {
    pub(super) fn new(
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
            schema,
            training_data,
        })
    }

    /// Fits the join network, and scores the model on the held-out queries. `tables` are the joined tables' models.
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
                    let (input, bounds) = estimator(&untrained, tables, select).monotone_input();
                    Encoded { input, bounds }
                })?
            }
            Architecture::Classic => {
                let config = self.schema.classic_config(settings.hidden, log_largest);
                let untrained = model(Weights::initial(&config, random))?;
                let input = |select: &Select| {
                    Encoded::unbounded(estimator(&untrained, tables, select).classic_input())
                };
                data.fit(context, &config, &settings, 1.0, input)?
            }
        };
        let mut model = model(weights)?;
        let mut estimate = |selects: &[&Select]| {
            context.in_span(FITTED..1.0, |context| {
                context.map("scoring", selects, SCORED_PER_REPORT, |select| {
                    estimate_join(&model, tables, select)
                })
            })
        };
        model.training = data.record(options, settings, history, started, &mut estimate)?;
        Ok(model)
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

/// Returns an estimator loaded with the query's tables, their filters' selectivities and its equivalence classes.
fn estimator<'a>(
    joins: &'a JoinModel,
    tables: &[TableModel],
    select: &Select,
) -> Estimator<&'a JoinModel> {
    let mut estimator = Estimator::default();
    for scan in &select.scans {
        let model = &tables[scan.table];
        let selectivity = model.estimate(&scan.query) / model.summary().rows() as f64;
        estimator.add(Member::new(
            joins,
            scan.table,
            model.summary(),
            &scan.query,
            selectivity,
            NewRows::default(),
        ));
    }
    for class in &select.classes {
        estimator.equate(class);
    }
    estimator
}

/// Estimates a join's rows. Returns NaN for a classic network and a join that repeats a table, which it cannot encode.
fn estimate_join(joins: &JoinModel, tables: &[TableModel], select: &Select) -> f64 {
    if joins.trained().architecture == Architecture::Classic && select.repeats_a_table() {
        return f64::NAN;
    }
    let mut estimator = estimator(joins, tables, select);
    estimator.rows_of(estimator.all_members())
}
