//! The stages put together. `monom_train()` and `monom-trainer train` both call [`train`].

mod given;
mod joins;
mod table;
mod training_data;

use std::time::Instant;

pub use given::Given;
pub use joins::{PreparedJoins, estimate_join};
use monom_models::file::ModelFile;
pub use table::PreparedTable;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::options::{Architecture, Options};
use crate::queries::Select;
use crate::scope::{Focus, Scope};

/// Trains every table of the scope with `options_of` it, and its joins with `options`. `given`
/// holds the user's own queries; `started` is when reading began.
pub fn train(
    context: Context<'_>,
    scope: &Scope,
    options: &Options,
    options_of: &dyn Fn(u32) -> Options,
    given: &Given,
    mut started: Instant,
) -> Result<ModelFile> {
    let is_joined = scope.focus() == Focus::Joins;
    let joins_need_clusters =
        is_joined && options.settings()?.architecture == Architecture::Monotone;
    let mut file = ModelFile::default();
    let mut summaries = Vec::new();
    for (at, source) in scope.tables.iter().enumerate() {
        let table_options = options_of(source.table.oid);
        let prepared = PreparedTable::new(
            context,
            scope,
            at,
            &table_options,
            given,
            joins_need_clusters,
        )?;
        file.tables
            .push(prepared.fit(context, &table_options, started)?);
        summaries.push(prepared.clustered);
        started = Instant::now();
    }
    if is_joined {
        let prepared = PreparedJoins::new(context, scope, &summaries, options, given)?;
        file.joins = Some(prepared.fit(context, &file.tables, options, started)?);
    }
    // What cannot be read back must not replace a model.
    ModelFile::from_bytes(&file.to_bytes())
        .map_err(|damage| Error::internal(format!("cannot keep the model: {damage}")))?;
    Ok(file)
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
