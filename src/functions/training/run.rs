//! A training run: reads one table or one connected set of joined tables, trains their models, and stores them.

use std::collections::HashMap;
use std::time::Instant;

use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::incremental::Extent;
use monom_pipeline::joins::{self, Join};
use monom_pipeline::options::Options;
use monom_pipeline::scope::Scope;
use monom_pipeline::train::{UserWorkload, train};
use serde_json::Value;

use super::results;
use super::watched_workload::WatchedWorkload;
use crate::functions::common::learned_joins::connected_to;
use crate::functions::common::stored_model;
use crate::functions::common::stored_options::StoredOptions;
use crate::functions::common::table_reading::{read, thread_count};
use crate::pg::fmgr::Reply;
use crate::pg::{Oid, catalog};
use crate::store::access::{lock_all_as_owner, lock_as_owner};
use crate::store::persist::binding::ModelOrigin;

/// What one model file is trained for.
#[derive(Clone, Copy)]
enum Target<'a> {
    Table(Oid),
    /// A connected set of joins, with their tables.
    Joins(&'a [Join]),
}

/// What started a run.
#[derive(Clone, Copy)]
enum Trigger {
    /// A call of a training function. The model depends only on the rows and the options.
    Call,
    /// A refresh, which also learns from watched statements, and may override the option `threads`.
    Refresh { threads: Option<i64> },
}

/// Trains a locked table and those joined to it, and returns its result row. `options.columns` must be resolved.
pub fn train_table(relation: Oid, stored: &StoredOptions, options: &Options) -> Result<Reply> {
    stored_model::warn_if_published()?;
    let mut rows = run_with_joins(relation, stored, options, Trigger::Call)?;
    rows.retain(|row| row["relation"] == relation.to_u32());
    Ok(Reply::Rows(rows))
}

/// Trains the `named` joins together with the stored ones, in one run for each connected set. Their tables must be
/// locked.
pub fn train_joins(named: &[Join], stored: &StoredOptions, options: &Options) -> Result<Reply> {
    stored_model::warn_if_published()?;
    // The call's workload is stored once, with the joins. Each table keeps its own columns, workload and size.
    let options_of = |table: u32| {
        let own = stored.of_table(table);
        Options {
            columns: own.columns,
            workload: own.workload,
            size: options.size.clone().or(own.size),
            queries: options.queries.filter(|&queries| queries > 0),
            ..options.clone()
        }
    };
    let mut rows = Vec::new();
    for set in joins::connected_sets(&[&stored.joins[..], named].concat()) {
        let target = Target::Joins(&set);
        rows.extend(run(target, options, &options_of, Trigger::Call)?);
    }
    Ok(Reply::Rows(rows))
}

/// Retrains a table and those joined to it with their stored options. `threads` overrides the stored number.
pub(super) fn retrain(relation: Oid, threads: Option<i64>) -> Result<()> {
    let stored = StoredOptions::of(&[relation])?;
    let options = stored.of_table(relation.to_u32());
    run_with_joins(relation, &stored, &options, Trigger::Refresh { threads }).map(drop)
}

/// Trains a table with `options`. A join model counts keys by each table's clusters, which training changes, so the
/// table's joins and their other tables are retrained with it.
fn run_with_joins(
    relation: Oid,
    stored: &StoredOptions,
    options: &Options,
    trigger: Trigger,
) -> Result<Vec<Value>> {
    let options_of = |table: u32| match table == relation.to_u32() {
        true => options.clone(),
        false => stored.of_table(table),
    };
    let Some(set) = connected_to(&stored.joins, relation) else {
        return run(Target::Table(relation), options, &options_of, trigger);
    };
    let mut join_options = stored.of_joins.clone();
    join_options.threads = options.threads;
    run(Target::Joins(&set), &join_options, &options_of, trigger)
}

/// Trains and stores one model file. `options` is for the target, and `options_of` returns those of each table in it.
/// Returns a result row for each table, and one for any joins.
fn run(
    target: Target<'_>,
    options: &Options,
    options_of: &dyn Fn(u32) -> Options,
    trigger: Trigger,
) -> Result<Vec<Value>> {
    let started = Instant::now();
    let (tables, joins) = match target {
        Target::Table(relation) => (vec![lock_as_owner(relation)?], &[][..]),
        Target::Joins(set) => (lock_all_as_owner(set.iter().flat_map(Join::tables))?, set),
    };
    for &table in &tables {
        require_columns(table, &options_of(table.to_u32()))?;
    }
    let (threads, watched) = match trigger {
        Trigger::Call => (None, Vec::new()),
        Trigger::Refresh { threads } => (threads, WatchedWorkload::of(&tables).queries),
    };
    let threads = thread_count(threads.or(options.threads))?;
    let (mut relations, mut extents) = (Vec::new(), HashMap::new());
    let file = read(&tables, threads, |context| {
        let scope = match target {
            Target::Table(relation) => Scope::table(context, relation.to_u32(), options)?,
            Target::Joins(joins) => Scope::joined(context, joins, options_of)?,
        };
        let mut texts = options.workload.clone().unwrap_or_default();
        for table in scope.tables.iter().map(|source| source.table.oid) {
            relations.push(Oid::from(table));
            extents.insert(Oid::from(table), Extent::of(context.database, table)?);
            if let Target::Joins(_) = target {
                texts.extend(options_of(table).workload.unwrap_or_default());
            }
        }
        let workload = UserWorkload::parse(context, &scope, &texts)?;
        let workload = workload.with_observed(context, &scope, &watched)?;
        train(context, &scope, options, options_of, &workload, started)
    })?;
    let destinations: Vec<_> = relations.iter().copied().map(Some).collect();
    let origin = |relation| ModelOrigin::Trained(extents[&relation].clone());
    stored_model::install(&file, &destinations, origin)?;
    results::rows(&file, &relations, joins)
}

/// Fails if every column that the table was told to learn is gone. Falling back on the default columns would put
/// values into the model that its owner kept out of it.
fn require_columns(table: Oid, options: &Options) -> Result<()> {
    if options.columns != Some(Vec::new()) {
        return Ok(());
    }
    let name = catalog::relation_name(table);
    let message = format!("cannot train a model for \"{name}\"");
    Err(Error::new(Cause::UnknownColumn, message)
        .detail("None of the columns and expressions that it was told to learn is left.")
        .hint("Name others in monom_train(), or remove the model with monom_drop()."))
}
