//! The stages put together. `monom_train()` and `monom-trainer train` both call [`train`].

mod given;
mod joins;
mod table;
mod training_data;

use std::time::{Duration, Instant};

pub use given::Given;
pub use joins::{PreparedJoins, estimate_join};
use monom_models::file::{self, ModelFile};
pub use table::PreparedTable;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::options::{Architecture, Options};
use crate::progress::{self, AFTER_READING, Span};
use crate::queries::Select;
use crate::scan::Source;
use crate::scope::{Focus, Scope};

/// For progress: what any model costs, in values of a table.
const CELLS_PER_MODEL: u64 = 5_000_000;
/// The progress of one model at which its queries are labelled.
const PREPARED: f64 = 0.7;

/// Trains every table of the scope with `options_of` it, and its joins with `options`. `given`
/// holds the user's own queries; `started` is when reading began. A joined table's time is what
/// reading and training it took, and all the rest is the joins'.
pub fn train(
    context: Context<'_>,
    scope: &Scope,
    options: &Options,
    options_of: &dyn Fn(u32) -> Options,
    given: &Given,
    started: Instant,
) -> Result<ModelFile> {
    let is_joined = scope.focus() == Focus::Joins;
    let joins_need_clusters =
        is_joined && options.settings()?.architecture == Architecture::Monotone;
    let mut spans = spans(scope).into_iter();
    let mut file = ModelFile::default();
    let (mut summaries, mut tables_time) = (Vec::new(), Duration::ZERO);
    for ((at, source), span) in scope.tables.iter().enumerate().zip(&mut spans) {
        let options = options_of(source.table.oid);
        let started = if is_joined {
            Instant::now() - source.reading_time
        } else {
            started
        };
        let subject = progress::table_subject(&source.table.name.name, at, scope.tables.len());
        let model = context.stage(&subject, span, |context| {
            let prepared = context.part(0.0..PREPARED, |context| {
                PreparedTable::new(context, scope, at, &options, given, joins_need_clusters)
            })?;
            let model = context.part(PREPARED..1.0, |context| {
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
            let prepared = context.part(0.0..PREPARED, |context| {
                PreparedJoins::new(context, scope, summaries, options, given)
            })?;
            context.part(PREPARED..1.0, |context| {
                prepared.fit(context, &file.tables, options, started + tables_time)
            })
        })?;
        check_readable(&file::write(&[], Some(&joins)))?;
        file.joins = Some(joins);
    }
    Ok(file)
}

/// The progress that each table takes, and then any joins.
fn spans(scope: &Scope) -> Vec<Span> {
    let cells = |source: &Source| source.rows() * source.operands.len() as u64;
    let mut sizes: Vec<_> = scope.tables.iter().map(cells).collect();
    if scope.focus() == Focus::Joins {
        sizes.push(sizes.iter().sum::<u64>() / 2);
    }
    progress::divide(
        AFTER_READING,
        sizes.iter().map(|cells| cells + CELLS_PER_MODEL),
    )
}

/// What cannot be read back must not replace a model.
fn check_readable(bytes: &[u8]) -> Result<()> {
    ModelFile::from_bytes(bytes)
        .map(drop)
        .map_err(|damage| Error::internal(format!("cannot keep the model: {damage}")))
}

/// A model's estimates for queries of the scope that it was trained on, in rows of the whole table.
pub fn estimate(file: &ModelFile, selects: &[&Select]) -> Vec<f64> {
    let one = |select: &&Select| match (select.focus(), &file.joins) {
        (Focus::Joins, Some(joins)) => estimate_join(joins, &file.tables, select),
        _ => {
            let model = &file.tables[select.scans[0].table];
            model.estimate(&select.scans[0].query) * model.description.rows as f64
                / model.summary().rows() as f64
        }
    };
    selects.iter().map(one).collect()
}
