//! Training from end to end, once the tables are read. `monom_train()` and `monom-trainer train` both call [`train`].

mod joins;
mod table;
mod training_data;
mod user_workload;

use std::time::{Duration, Instant};

use joins::PreparedJoins;
use monom_models::file::{self, ModelFile};
pub use table::PreparedTable;
pub use user_workload::UserWorkload;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::options::{Architecture, Options};
use crate::progress::{self, AFTER_READING, ProgressRange};
use crate::scan::Source;
use crate::scope::{Focus, Scope};

/// The fixed cost of training a model, in values of a table (rows × columns). It only apportions progress.
const VALUES_PER_MODEL: u64 = 5_000_000;
/// The fraction of one model's progress at which labelling ends and fitting begins.
const PREPARED: f64 = 0.7;

/// Trains every table of the scope with `options_of` its OID, and then the joins with `options`.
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
    let mut spans = progress_spans(scope).into_iter();
    let mut file = ModelFile::default();
    let (mut summaries, mut tables_time) = (Vec::new(), Duration::ZERO);
    for ((index, source), span) in scope.tables.iter().enumerate().zip(&mut spans) {
        let options = options_of(source.table.oid);
        let started = if is_joined {
            Instant::now() - source.reading_time
        } else {
            started
        };
        let subject = progress::table_subject(&source.table.name.name, index, scope.tables.len());
        let model = context.stage(&subject, span, |context| {
            let prepared = context.in_span(0.0..PREPARED, |context| {
                PreparedTable::new(
                    context,
                    scope,
                    index,
                    &options,
                    workload,
                    joins_need_clusters,
                )
            })?;
            let model = context.in_span(PREPARED..1.0, |context| {
                prepared.fit(context, &options, started)
            });
            summaries.push(prepared.clustered);
            model
        })?;
        tables_time += started.elapsed();
        check_readable(&file::write(&[&model], None))?;
        file.tables.push(model);
    }
    if let Some(span) = spans.next() {
        let joins = context.stage("the joins", span, |context| {
            let prepared = context.in_span(0.0..PREPARED, |context| {
                PreparedJoins::new(context, scope, summaries, options, workload)
            })?;
            context.in_span(PREPARED..1.0, |context| {
                prepared.fit(context, &file.tables, options, started + tables_time)
            })
        })?;
        check_readable(&file::write(&[], Some(&joins)))?;
        file.joins = Some(joins);
    }
    Ok(file)
}

/// Returns the span of progress of each table, and then of any joins, in proportion to their sizes.
fn progress_spans(scope: &Scope) -> Vec<ProgressRange> {
    let values = |source: &Source| source.rows() * source.operands.len() as u64;
    let mut sizes: Vec<_> = scope.tables.iter().map(values).collect();
    if scope.focus() == Focus::Joins {
        sizes.push(sizes.iter().sum::<u64>() / 2);
    }
    progress::divide(
        AFTER_READING,
        sizes.iter().map(|values| values + VALUES_PER_MODEL),
    )
}

/// Fails if a model file cannot be read back, so that such a file never replaces a working model.
fn check_readable(bytes: &[u8]) -> Result<()> {
    ModelFile::from_bytes(bytes)
        .map(drop)
        .map_err(|damage| Error::internal(format!("cannot keep the model: {damage}")))
}
