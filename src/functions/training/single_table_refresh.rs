//! Refreshes one table's model without reading the tables joined to it. If rows were only appended, an incremental
//! refresh reads just those.

use std::time::Instant;

use monom_models::network::Architecture;
use monom_models::table::TableModel;
use monom_pipeline::context::Context;
use monom_pipeline::error::Result;
use monom_pipeline::incremental::{Extent, Refreshed, add_appended_rows, carry_over_joins};
use monom_pipeline::options::Options;
use monom_pipeline::scope::Scope;
use monom_pipeline::train::{UserWorkload, train};

use super::results::warn_if_worse;
use super::watched_workload::WatchedWorkload;
use crate::drift::change::Change;
use crate::functions::common::status::{ModelStatus, State};
use crate::functions::common::stored_model;
use crate::functions::common::stored_options;
use crate::functions::common::table_reading::{read, readable_columns, thread_count};
use crate::pg::Oid;
use crate::store::model::{cache, current_names};
use crate::store::persist::binding::ModelOrigin;
use crate::store::persist::join_sets::Member;

/// A join model must be retrained once it has seen less than this fraction of one of its tables' current rows.
const MIN_KNOWN_FRACTION: f64 = 0.4;

/// Replaces a stale model, and adapts any join model to the new one. Returns false, having changed nothing, if part of
/// the model is unusable, the table's definition has changed, or its joins must be retrained. The caller must have
/// locked the models.
pub fn try_refresh(relation: Oid, threads: Option<i64>) -> Result<bool> {
    let Some(status) = ModelStatus::find(relation) else {
        return Ok(false);
    };
    let is_whole = status.unusable_columns().is_empty();
    let (Some(bound), State::Stale(change), true) = (status.bound(), status.state(), is_whole)
    else {
        return Ok(false);
    };
    let (table, old) = (relation.to_u32(), status.model_under_current_names()?);
    let joins = cache::joins(bound);
    let known = joins.map_or(1.0, |joins| joins.file.known_fraction(joins.position))
        * unchanged_fraction(change, &old);
    let can_keep_joins = joins.is_some_and(|joins| {
        joins.file.trained().architecture == Architecture::Monotone
            && old.trained().architecture == Architecture::Monotone
            && known >= MIN_KNOWN_FRACTION
    });
    if bound.join_membership.is_some() && !can_keep_joins {
        return Ok(false);
    }

    let options = stored_options::of_table(relation);
    let extent = bound.binding.extent();
    // Where monom chose the columns, a new column or index may change that choice.
    if let Some(extent) = extent.filter(|_| options.columns.is_none())
        && read(&[relation], 1, |context| {
            extent.is_redefined(context.database, table)
        })?
    {
        return Ok(false);
    }
    // A join model that is kept needs the table's model to have the same columns as before.
    let columns = match joins {
        Some(_) => readable_columns(relation, &status.columns()),
        None => options.columns.clone(),
    };
    let watched = WatchedWorkload::of(&[relation]);
    // An incremental refresh does not retrain the network, so it cannot correct a misestimate.
    let extent = extent.filter(|_| change.writes.are_complete && !watched.has_misestimate);
    let mut kept_joins = joins.map(|joins| ((*joins.file).clone(), joins.position));
    let threads = thread_count(threads.or(options.threads))?;
    let refreshed = read(&[relation], threads, |context| {
        let writes = (change.writes.inserted, change.writes.altered());
        let append = |extent: &Extent| add_appended_rows(context, table, (&old, extent), writes);
        let (model, extent) = match extent.map(append).transpose()?.flatten() {
            Some(Refreshed { model, extent }) => (model, Some(extent)),
            None => (
                train_from_scratch(context, table, &options, columns, &watched)?,
                Extent::of(context.database, table)?,
            ),
        };
        if let Some((joins, position)) = &mut kept_joins {
            let (member, models) = ((table, *position), [&old, &model]);
            if !carry_over_joins(context.database, joins, member, models, known)? {
                return Ok(None);
            }
        }
        Ok(Some((model, extent)))
    })?;
    let Some((model, extent)) = refreshed else {
        return Ok(false);
    };
    if let Some((ref mut joins, position)) = kept_joins {
        current_names::rename_keys(joins, &[Member { position, relation }]);
    }
    let joins = kept_joins
        .as_ref()
        .map(|(file, position)| (file, *position));
    stored_model::replace_one(relation, &model, joins, ModelOrigin::Trained(extent)).map(|()| true)
}

/// Estimates the fraction of the table's current rows that are unchanged since training: the trained rows, less those
/// deleted or updated. One row can be updated many times, so updates count only up to the estimated changed fraction.
fn unchanged_fraction(change: Change, model: &TableModel) -> f64 {
    let (rows, writes) = (model.description.rows as f64, change.writes);
    let max_updated = change.fraction * rows - writes.inserted - writes.deleted;
    let updated = writes.updated.min(max_updated).max(0.0);
    let unchanged = (rows - writes.deleted - updated).min(change.rows - writes.inserted);
    (unchanged / change.rows.max(1.0)).clamp(0.0, 1.0)
}

/// Trains a model of `columns` on all of the table's rows. The model records `options` unchanged.
fn train_from_scratch(
    context: Context<'_>,
    table: u32,
    options: &Options,
    columns: Option<Vec<String>>,
    watched: &WatchedWorkload,
) -> Result<TableModel> {
    let started = Instant::now();
    let mut with_columns = options.clone();
    with_columns.columns = columns;
    let scope = Scope::table(context, table, &with_columns)?;
    let texts = options.workload.as_deref().unwrap_or_default();
    let workload = UserWorkload::parse(context, &scope, texts)?;
    let workload = workload.with_observed(context, &scope, &watched.queries)?;
    let options_of = |_| options.clone();
    let mut file = train(context, &scope, options, &options_of, &workload, started)?;
    let model = file.tables.remove(0);
    warn_if_worse(Some(table.into()), &model.description.training)?;
    Ok(model)
}
