//! Giving one table a new model without reading another, and if rows were only appended, reading those alone.

use std::time::Instant;

use monom_models::network::Architecture;
use monom_models::table::TableModel;
use monom_pipeline::context::Context;
use monom_pipeline::error::Result;
use monom_pipeline::incremental::{Extent, Refreshed};
use monom_pipeline::options::Options;
use monom_pipeline::record::TrainingRecord;
use monom_pipeline::scope::Scope;
use monom_pipeline::train::UserWorkload;
use monom_pipeline::{incremental, train};

use super::train::warn_if_worse;
use super::watched_workload::Observed;
use crate::drift::change::Change;
use crate::functions::common::status::{ModelStatus, State};
use crate::functions::common::stored_options;
use crate::functions::common::table_reading::{read, readable_columns, thread_count};
use crate::pg::{Oid, catalog};
use crate::store::model::{cache, current_names};
use crate::store::persist::binding::ModelOrigin;
use crate::store::persist::join_sets::Member;
use crate::store::write;

/// Joins must be learned again once they know less than this share of one of their tables.
const LEAST_KNOWN: f64 = 0.4;

/// Renews a stale model. Gives false, having changed nothing, if a part of it is lost, the table has
/// more to learn, or its joins must be learned again. The caller has locked the models.
pub fn alone(relation: Oid, threads: Option<i64>) -> Result<bool> {
    let Some(status) = ModelStatus::find(relation) else {
        return Ok(false);
    };
    let is_whole = status.unusable_columns().is_empty();
    let (Some(bound), State::Stale(change), true) = (status.bound(), status.state(), is_whole)
    else {
        return Ok(false);
    };
    let old = status.model_under_current_names()?;
    let joins = cache::joins(bound);
    let known_share = joins.map_or(1.0, |joins| joins.file.known_fraction(joins.position))
        * kept_share(change, &old);
    let can_be_carried = joins.is_some_and(|joins| {
        joins.file.trained().architecture == Architecture::Monotone
            && old.trained().architecture == Architecture::Monotone
            && known_share >= LEAST_KNOWN
    });
    if bound.join_membership.is_some() && !can_be_carried {
        return Ok(false);
    }

    let options = stored_options::of_table(relation);
    let extent = bound.binding.extent();
    if let Some(extent) = extent.filter(|_| options.columns.is_none())
        && read(&[relation], 1, |context| {
            extent.is_redefined(context.database, relation.to_u32())
        })?
    {
        return Ok(false);
    }
    // The joins know the table by the columns that it had.
    let columns = match joins {
        Some(_) => readable_columns(relation, &status.columns()),
        None => options.columns.clone(),
    };
    let observed = Observed::of(&[relation]);
    // Folding leaves the network as it is.
    let extent = extent.filter(|_| change.writes.are_complete && !observed.has_misestimate);
    let mut carried = joins.map(|joins| ((*joins.file).clone(), joins.position));
    let renewed = read(
        &[relation],
        thread_count(threads.or(options.threads))?,
        |context| {
            let writes = (change.writes.inserted, change.writes.altered());
            let fold = |extent: &Extent| {
                incremental::add_appended_rows(context, relation.to_u32(), (&old, extent), writes)
            };
            let (model, extent) = match extent.map(fold).transpose()?.flatten() {
                Some(Refreshed { model, extent }) => (model, Some(extent)),
                None => (
                    train_whole(context, relation, &options, columns, &observed)?,
                    Extent::of(context.database, relation.to_u32())?,
                ),
            };
            let is_carried = match &mut carried {
                Some((joins, position)) => incremental::carry_over_joins(
                    context.database,
                    joins,
                    (relation.to_u32(), *position),
                    [&old, &model],
                    known_share,
                )?,
                None => true,
            };
            Ok(is_carried.then_some((model, extent)))
        },
    )?;
    let Some((model, extent)) = renewed else {
        return Ok(false);
    };
    if let Some((joins, position)) = &mut carried {
        current_names::rename_keys(
            joins,
            &[Member {
                position: *position,
                relation,
            }],
        );
    }
    let joins = carried.as_ref().map(|(joins, position)| (joins, *position));
    write::renew(relation, &model, joins, ModelOrigin::Trained(extent)).map(|()| true)
}

/// The share of the present rows that are as the model knows them.
fn kept_share(change: Change, model: &TableModel) -> f64 {
    let (rows, writes) = (model.description.rows as f64, change.writes);
    let updated = writes
        .updated
        .min(change.fraction * rows - writes.inserted - writes.deleted);
    let kept = (rows - writes.deleted - updated.max(0.0)).min(change.rows - writes.inserted);
    (kept / change.rows.max(1.0)).clamp(0.0, 1.0)
}

fn train_whole(
    context: Context<'_>,
    relation: Oid,
    options: &Options,
    columns: Option<Vec<String>>,
    observed: &Observed,
) -> Result<TableModel> {
    let started = Instant::now();
    let scope = Scope::table(
        context,
        relation.to_u32(),
        &Options {
            columns,
            ..options.clone()
        },
    )?;
    let given = UserWorkload::parse(
        context,
        &scope,
        options.workload.as_deref().unwrap_or_default(),
    )?
    .with_observed(context, &scope, &observed.queries)?;
    let mut file = train::train(
        context,
        &scope,
        options,
        &|_| options.clone(),
        &given,
        started,
    )?;
    let model = file.tables.remove(0);
    let name = format!("\"{}\"", catalog::relation_name(relation));
    warn_if_worse(
        &name,
        &TrainingRecord::from_json(&model.description.training)?,
    );
    Ok(model)
}
