//! Training one table's model.

use std::time::Instant;

use candle_core::Device;
use monom_models::network::Trained;
use monom_models::query::Query;
use monom_models::summary::Summary;
use monom_models::table::{Description, TableModel};

use super::Given;
use super::lesson::{Lesson, UNBOUNDED};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::fit::fit;
use crate::options::{Architecture, Options, Settings};
use crate::queries::Select;
use crate::scan::Source;
use crate::scope::{Focus, Scope};
use crate::score::Exam;
use crate::summarise::{Summarised, Summariser};

/// A table's summary and labelled queries, on which any number of networks can be fitted.
pub struct PreparedTable<'a> {
    source: &'a Source,
    scale: f64,
    pub(super) summarised: Summarised,
    lesson: Lesson,
}

impl<'a> PreparedTable<'a> {
    pub fn new(
        context: Context<'_>,
        scope: &'a Scope,
        table: usize,
        options: &Options,
        given: &Given,
        joins_need_clusters: bool,
    ) -> Result<Self> {
        let (source, settings, focus) = (
            &scope.tables[table],
            options.settings()?,
            Focus::Table(table),
        );
        let with_clusters: bool =
            joins_need_clusters || settings.architecture == Architecture::Monotone;
        let mut summariser: Summariser<'_> =
            Summariser::new(context, source, with_clusters, settings.seed)?;
        let lesson: Lesson = Lesson::new(
            context,
            scope,
            focus,
            &settings,
            given,
            Some(&mut |block| summariser.add(context, block)),
        )?;
        Ok(Self {
            source,
            scale: scope.scale(focus),
            summarised: summariser.finish(context, settings.architecture)?,
            lesson,
        })
    }

    pub fn held_out(&self) -> &Exam {
        &self.lesson.held_out
    }

    /// `options` may differ from those it was prepared with in all that concerns fitting alone.
    pub fn fit(
        &self,
        context: Context<'_>,
        options: &Options,
        started: Instant,
    ) -> Result<TableModel> {
        let settings: Settings = options.settings()?;
        let summary: &Summary = &self.summarised.summary;
        let (weights, history) = match settings.architecture {
            Architecture::Monotone => {
                let config = summary
                    .monotone_config(settings.hidden)
                    .ok_or_else(|| Error::internal("no clusters were prepared"))?;
                let [training, validation] =
                    self.lesson.examples(context, self.scale, |select| {
                        let query: &Query = &select.scans[0].query;
                        let input = summary.monotone_input(query).expect("there are clusters");
                        let bounds = summary.bounds_with_sample(summary.bounds(query), &input);
                        (input, bounds)
                    })?;
                fit(context, &config, &settings, &training, &validation)?
            }
            Architecture::Classic => {
                let input =
                    |select: &Select| (summary.classic_input(&select.scans[0].query), UNBOUNDED);
                let [training, validation] = self.lesson.examples(context, self.scale, input)?;
                fit(
                    context,
                    &summary.classic_config(settings.hidden),
                    &settings,
                    &training,
                    &validation,
                )?
            }
        };
        let description: Description = Description {
            table: self.source.table.name.clone(),
            rows: self.source.table_rows,
            columns: self
                .source
                .operands
                .iter()
                .map(|operand| operand.column())
                .collect(),
            training: serde_json::Value::Null,
        };
        let trained: Trained = Trained {
            architecture: settings.architecture,
            hidden: settings.hidden,
            weights,
        };
        let mut model: TableModel = TableModel::new(
            description,
            self.source.dictionaries.clone(),
            summary.clone(),
            trained,
        )
        .map_err(Error::internal)?;
        let device: Device = settings.open_device()?;
        model.description.training =
            self.lesson
                .record(options, settings, history, started, &mut |selects| {
                    let queries: Vec<Query> = selects
                        .iter()
                        .map(|select| select.scans[0].query.clone())
                        .collect();
                    let rows: Vec<f64> = match device {
                        Device::Cpu => {
                            context.map("scoring", &queries, 64, |query| model.estimate(query))?
                        }
                        _ => model.estimate_batch(&queries, &device)?,
                    };
                    Ok(rows.into_iter().map(|rows| rows * self.scale).collect())
                })?;
        Ok(model)
    }
}
