//! Chooses the tables whose models a training of their joins need not replace.

use monom_pipeline::options::Options;
use monom_pipeline::scan::ExistingModel;

use crate::functions::common::status::{ModelStatus, State};
use crate::pg::Oid;

/// Joins are counted on a table's present rows and estimated with its model, so the two must nearly agree.
const MAX_CHANGE: f64 = 0.05;

/// Returns a table's model if training it with `options` would give much the same. With `must_be_unchanged`,
/// no row may have changed. Reading the table then checks its columns and rows.
pub fn model_to_keep(
    relation: Oid,
    options: &Options,
    must_be_unchanged: bool,
) -> Option<ExistingModel> {
    let status = ModelStatus::find(relation)?;
    let (State::Ready(change), model, record) =
        (status.state(), status.model().ok()?, status.record().ok()?)
    else {
        return None;
    };
    // Where and on how many threads a model is trained does not change it.
    let settings = |options: &Options| {
        let portable = Options {
            threads: None,
            device: None,
            ..options.clone()
        };
        portable.settings_for(model.summary().rows()).ok()
    };
    let max_change = if must_be_unchanged { 0.0 } else { MAX_CHANGE };
    let is_current = change.fraction <= max_change && status.unusable_columns().is_empty();
    (is_current && settings(options)? == settings(&record.options)?).then(|| ExistingModel {
        model: model.clone(),
        max_change,
    })
}
