//! Training the model of a scope's joins, once its tables have theirs.

use std::time::Instant;

use monom_models::join::{Estimator, JoinModel, JoinSchema, Member, NewRows};
use monom_models::network::{TrainedNetwork, Weights};
use monom_models::table::TableModel;

use super::Given;
use super::training_data::{FITTED, SCORED_PER_REPORT, TrainingData};
use crate::context::{Context, Stream, random};
use crate::error::{Error, Result};
use crate::fit::Encoded;
use crate::joins;
use crate::options::{Architecture, Options, Settings};
use crate::queries::Select;
use crate::scope::{Focus, Scope};
use crate::summarise::ClusteredSummary;

/// Labelling a join visits its tables' rows. By default the queries are as many as this many
/// visits allow, within these limits.
const ROW_VISITS: u64 = 2_000_000_000;
const FEWEST_QUERIES: u64 = 200;
const MOST_QUERIES: u64 = 5000;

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
        given: &Given,
    ) -> Result<Self> {
        let settings = settings(scope, options)?;
        let schema = context.part(0.0..0.3, |context| {
            joins::schema(
                context,
                &scope.tables,
                &scope.keys,
                &summaries,
                settings.seed,
            )
        })?;
        let training_data = context.part(0.3..1.0, |context| {
            TrainingData::new(context, scope, Focus::Joins, &settings, given, None)
        })?;
        Ok(Self {
            scope,
            schema,
            training_data,
        })
    }

    pub fn fit(
        &self,
        context: Context<'_>,
        tables: &[TableModel],
        options: &Options,
        started: Instant,
    ) -> Result<JoinModel> {
        let settings = settings(self.scope, options)?;
        let log_largest = (self
            .training_data
            .training
            .truths
            .iter()
            .copied()
            .max()
            .unwrap_or(0)
            .max(2) as f32)
            .ln();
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
        let (weights, history) = match settings.architecture {
            Architecture::Monotone => {
                let config = self.schema.monotone_config(settings.hidden);
                let untrained = model(Weights::initial(&config, random))?;
                self.training_data
                    .fit(context, &config, &settings, 1.0, |select| {
                        let (input, bounds) =
                            estimator(&untrained, tables, select).monotone_input();
                        Encoded { input, bounds }
                    })?
            }
            Architecture::Classic => {
                let config = self.schema.classic_config(settings.hidden, log_largest);
                let untrained = model(Weights::initial(&config, random))?;
                let input = |select: &Select| {
                    Encoded::unbounded(estimator(&untrained, tables, select).classic_input())
                };
                self.training_data
                    .fit(context, &config, &settings, 1.0, input)?
            }
        };
        let mut model = model(weights)?;
        model.training =
            self.training_data
                .record(options, settings, history, started, &mut |selects| {
                    context.part(FITTED..1.0, |context| {
                        context.map("scoring", selects, SCORED_PER_REPORT, |select| {
                            estimate_join(&model, tables, select)
                        })
                    })
                })?;
        Ok(model)
    }
}

/// By default, the queries that [`ROW_VISITS`] allow if each joins three tables of the mean size.
fn settings(scope: &Scope, options: &Options) -> Result<Settings> {
    let rows = scope.tables.iter().map(|source| source.rows()).sum::<u64>() * 3
        / scope.tables.len().max(3) as u64;
    let affordable = (ROW_VISITS / rows.max(1)).clamp(FEWEST_QUERIES, MOST_QUERIES) as i64;
    Options {
        queries: options.queries.or(Some(affordable)),
        ..options.clone()
    }
    .settings()
}

fn estimator<'a>(
    joins: &'a JoinModel,
    tables: &[TableModel],
    select: &Select,
) -> Estimator<&'a JoinModel> {
    let mut estimator = Estimator::default();
    for scan in &select.scans {
        let model = &tables[scan.table];
        let share = model.estimate(&scan.query) / model.summary().rows() as f64;
        estimator.add(Member::new(
            joins,
            scan.table,
            model.summary(),
            &scan.query,
            share,
            NewRows::default(),
        ));
    }
    select
        .classes
        .iter()
        .for_each(|class| estimator.equate(class));
    estimator
}

/// A classic network cannot be asked about a join that repeats a table; that gives NaN.
pub fn estimate_join(joins: &JoinModel, tables: &[TableModel], select: &Select) -> f64 {
    if joins.trained().architecture == Architecture::Classic && select.repeats_a_table() {
        return f64::NAN;
    }
    let mut estimator = estimator(joins, tables, select);
    estimator.rows_of(estimator.all_members())
}
