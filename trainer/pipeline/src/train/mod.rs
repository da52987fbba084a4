//! The stages put together. `monom_train()` and `monom-trainer train` both call [`train`].

mod given;
mod joins;
mod lesson;
mod table;

use std::time::Instant;

pub use given::Given;
pub use joins::{PreparedJoins, estimate_join};
use monom_models::file::ModelFile;
use monom_models::table::TableModel;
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
    let is_joined: bool = scope.focus() == Focus::Joins;
    let joins_need_clusters: bool =
        is_joined && options.settings()?.architecture == Architecture::Monotone;
    let mut file: ModelFile = ModelFile::default();
    let mut summaries: Vec<_> = Vec::new();
    for (at, source) in scope.tables.iter().enumerate() {
        let own: Options = options_of(source.table.oid);
        let prepared: PreparedTable<'_> =
            PreparedTable::new(context, scope, at, &own, given, joins_need_clusters)?;
        file.tables.push(prepared.fit(context, &own, started)?);
        summaries.push(prepared.summarised);
        started = Instant::now();
    }
    if is_joined {
        let prepared: PreparedJoins<'_> =
            PreparedJoins::new(context, scope, &summaries, options, given)?;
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
            let model: &TableModel = &file.tables[select.scans[0].table];
            model.estimate(&select.scans[0].query) * model.description.rows as f64
                / model.summary().rows() as f64
        }
    };
    selects.iter().map(one).collect()
}
