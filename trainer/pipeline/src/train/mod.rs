//! Training from end to end, once the tables are read. `monom_train()` and `monom-trainer train` both call [`train`].

mod experiment;
mod hold_out;
mod joins;
mod table;
mod trained_queries;
mod training_data;
mod user_workload;

use std::time::{Duration, Instant};

pub use experiment::{Experiment, FittedRun};
use joins::PreparedJoins;
use monom_models::file::{self, ModelFile};
use table::PreparedTable;
pub use trained_queries::TrainedQueries;
pub use user_workload::UserWorkload;

use crate::context::Context;
use crate::effort::{self, Phases};
use crate::error::{Error, Result};
use crate::options::{Architecture, Options};
use crate::progress::{self, ProgressRange};
use crate::scope::{Focus, Scope};
use crate::summarise::ClusteredSummary;

/// Trains each table of the scope with `options_of` its OID, unless its model is kept, and then the joins with `options`.
///
/// `started` is when reading began. A joined table's recorded time is what reading and training it took, and the rest
/// is recorded for the joins.
pub fn train(
    context: Context<'_>,
    scope: &Scope,
    options: &Options,
    options_of: &dyn Fn(u32) -> Options,
    workload: &UserWorkload,
    started: Instant,
) -> Result<ModelFile> {
    let is_joined = scope.focus() == Focus::Joins;
    let joins_need_clusters =
        is_joined && options.settings()?.architecture == Architecture::Monotone;
    let efforts = scope.efforts();
    let tables = efforts.iter().zip(&scope.tables);
    let mut phases =
        Vec::from_iter(tables.map(|(table, source)| table.training(&options_of(source.table.oid))));
    if is_joined {
        phases.push(effort::training_joins(
            &efforts,
            joins::settings(scope, options)?.queries,
        ));
    }
    let spans = progress::divide(
        scope.read_fraction..1.0,
        phases.iter().map(|phases| phases.total()),
    );
    let mut spans = spans
        .into_iter()
        .zip(phases.into_iter().map(preparing_and_fitting));
    let mut file = ModelFile::default();
    let (mut summaries, mut tables_time) = (Vec::new(), Duration::ZERO);
    for ((index, source), (span, [preparing, fitting])) in
        scope.tables.iter().enumerate().zip(&mut spans)
    {
        let options = options_of(source.table.oid);
        let started = if is_joined {
            Instant::now() - source.reading_time
        } else {
            started
        };
        let subject = progress::table_subject(&source.table.name.name, index, scope.tables.len());
        let model = context.stage(&subject, span, |context| {
            if let Some(kept) = &source.kept {
                summaries.push(ClusteredSummary::of_kept(context, scope, source, kept)?);
                return Ok(kept.model.clone());
            }
            let prepared = context.in_span(preparing, |context| {
                PreparedTable::new(
                    context,
                    scope,
                    index,
                    &options,
                    workload,
                    joins_need_clusters,
                )
            })?;
            let model =
                context.in_span(fitting, |context| prepared.fit(context, &options, started));
            summaries.push(prepared.clustered);
            model
        })?;
        tables_time += started.elapsed();
        check_readable(&file::write(&[&model], None))?;
        file.tables.push(model);
    }
    if let Some((span, [preparing, fitting])) = spans.next() {
        let joins = context.stage("the joins", span, |context| {
            let prepared = context.in_span(preparing, |context| {
                let workload = &workload.part_for(Focus::Joins);
                PreparedJoins::new(context, scope, summaries, options, workload)
            })?;
            context.in_span(fitting, |context| {
                prepared.fit(context, &file.tables, options, started + tables_time)
            })
        })?;
        check_readable(&file::write(&[], Some(&joins)))?;
        file.joins = Some(joins);
    }
    Ok(file)
}

fn preparing_and_fitting(phases: Phases) -> [ProgressRange; 2] {
    progress::split(
        0.0..1.0,
        [phases.summarising + phases.labelling, phases.fitting],
    )
}

/// Fails if a model file cannot be read back, so that such a file never replaces a working model.
fn check_readable(bytes: &[u8]) -> Result<()> {
    ModelFile::from_bytes(bytes)
        .map(drop)
        .map_err(|damage| Error::internal(format!("cannot keep the model: {damage}")))
}
