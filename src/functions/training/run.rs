//! A training run: reads one table or one connected set of joined tables, trains their models, and stores them.

use std::collections::{BTreeSet, HashMap};
use std::time::Instant;

use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::incremental::Extent;
use monom_pipeline::joins::{self, Join};
use monom_pipeline::options::Options;
use monom_pipeline::progress::{self, ProgressRange};
use monom_pipeline::scope::Scope;
use monom_pipeline::train::{UserWorkload, train};
use serde_json::Value;

use super::expected_time::{self, PlannedTable};
use super::keeping::model_to_keep;
use super::results;
use super::watched_workload::WatchedWorkload;
use crate::functions::common::learned_joins::connected_to;
use crate::functions::common::stored_model;
use crate::functions::common::stored_options::StoredOptions;
use crate::functions::common::table_reading::{read, thread_count};
use crate::pg::{Oid, catalog};
use crate::store::access::{is_owned, lock_all_as_owner, lock_as_owner};
use crate::store::persist::binding::ModelOrigin;
use crate::store::write;

/// What one model file is trained for.
#[derive(Clone, Copy)]
enum Target<'a> {
    Table(Oid),
    /// A connected set of joins, with their tables.
    Joins(&'a [Join]),
}

/// What started a run.
#[derive(Clone, Copy)]
pub enum Trigger {
    /// A call of a training function, which makes the models that it names the user's own.
    Call,
    /// A refresh or the worker, which also learn from watched statements, and may override the option `threads`.
    Upkeep { threads: Option<i64> },
}

/// What a run is asked for.
struct Request<'a> {
    /// The options of the target, and those of each table in it.
    options: &'a Options,
    options_of: &'a dyn Fn(u32) -> Options,
    retraining_of: &'a dyn Fn(u32) -> Retraining,
    trigger: Trigger,
}

/// When a joined table's model is replaced.
#[derive(Clone, Copy, PartialEq)]
enum Retraining {
    Always,
    IfChangedAtAll,
    IfChangedMuch,
}

/// Trains a locked table with `options`, whose `columns` must be resolved, and returns its result row.
///
/// A join model counts keys by each table's clusters, which training changes. So the table's joins are trained too.
pub fn train_table(
    relation: Oid,
    stored: &StoredOptions,
    options: &Options,
    trigger: Trigger,
) -> Result<Vec<Value>> {
    let is_target = |table: u32| table == relation.to_u32();
    let set = connected_to(&stored.joins, relation);
    let join_options = Options {
        threads: options.threads,
        ..stored.of_joins.clone()
    };
    let request = Request {
        options: if set.is_some() {
            &join_options
        } else {
            options
        },
        options_of: &|table| {
            if is_target(table) {
                options.clone()
            } else {
                stored.of_table(table)
            }
        },
        retraining_of: &|table| {
            if is_target(table) {
                Retraining::Always
            } else {
                Retraining::IfChangedMuch
            }
        },
        trigger,
    };
    let target = set
        .as_deref()
        .map_or(Target::Table(relation), Target::Joins);
    let mut rows = run(target, &request, 0.0..1.0)?;
    take_over_from_worker(&[relation.to_u32()].into(), trigger)?;
    rows.retain(|row| row["relation"] == relation.to_u32());
    Ok(rows)
}

/// Trains the `named` joins together with the stored ones, in one run for each connected set. Their tables must be
/// locked. Without `given` options, every model keeps its own.
pub fn train_joins(
    named: &[Join],
    stored: &StoredOptions,
    given: Option<&Options>,
    trigger: Trigger,
) -> Result<Vec<Value>> {
    let named_tables: BTreeSet<_> = named.iter().flat_map(Join::tables).collect();
    let options = given.unwrap_or(&stored.of_joins);
    // The call's workload is stored once, with the joins. Each table keeps its own columns, workload and size.
    let options_of = |table: u32| {
        let own = stored.of_table(table);
        let shared = Options {
            columns: own.columns.clone(),
            workload: own.workload.clone(),
            size: options.size.clone().or(own.size.clone()),
            queries: options.queries.filter(|&queries| queries > 0),
            ..options.clone()
        };
        match given {
            _ if !stored.has_model(table) => shared,
            Some(_) if named_tables.contains(&table) => shared,
            Some(_) => shared.or(own),
            None => own,
        }
    };
    let retraining_of = |table: u32| match given {
        Some(given) if given.workload.is_some() && given.workload != stored.of_joins.workload => {
            Retraining::Always
        }
        Some(_) if named_tables.contains(&table) => Retraining::IfChangedAtAll,
        _ => Retraining::IfChangedMuch,
    };
    let request = Request {
        options,
        options_of: &options_of,
        retraining_of: &retraining_of,
        trigger,
    };
    let sets = joins::connected_sets(&[&stored.joins[..], named].concat());
    let seconds = |set: &Vec<Join>| {
        let tables: BTreeSet<_> = set.iter().flat_map(Join::tables).collect();
        let planned = |table: u32| PlannedTable {
            relation: table.into(),
            options: options_of(table),
            is_kept: false,
        };
        expected_time::seconds(&Vec::from_iter(tables.into_iter().map(planned)), set)
    };
    let mut rows = Vec::new();
    for (set, span) in sets
        .iter()
        .zip(progress::divide(0.0..1.0, sets.iter().map(seconds)))
    {
        rows.extend(run(Target::Joins(set), &request, span)?);
    }
    take_over_from_worker(&named_tables, trigger).map(|()| rows)
}

/// Retrains a table and its joins with their stored options. `threads` overrides the stored number.
pub(super) fn retrain(relation: Oid, threads: Option<i64>) -> Result<()> {
    let stored = StoredOptions::of(&[relation])?;
    let options = stored.of_table(relation.to_u32());
    train_table(relation, &stored, &options, Trigger::Upkeep { threads }).map(drop)
}

/// Takes the models that a user has asked for out of the worker's hands, so that it never drops them. Its models of
/// their partitions would hide them, and are dropped.
fn take_over_from_worker(tables: &BTreeSet<u32>, trigger: Trigger) -> Result<()> {
    if !matches!(trigger, Trigger::Call) {
        return Ok(());
    }
    for &table in tables {
        write::set_made_by_worker(table.into(), None)?;
    }
    for member in tables
        .iter()
        .flat_map(|&table| catalog::inheritors(table.into()))
    {
        if catalog::class(member).is_some_and(|class| class.is_partition)
            && is_owned(member)
            && write::made_by_worker(member)?.is_some()
        {
            stored_model::remove(member)?;
        }
    }
    Ok(())
}

/// Trains and stores one model file, as a `span` of the command's progress. Returns a result row for each table, and
/// one for any joins.
fn run(target: Target<'_>, request: &Request<'_>, span: ProgressRange) -> Result<Vec<Value>> {
    let started = Instant::now();
    let &Request {
        options,
        options_of,
        trigger,
        ..
    } = request;
    let (tables, joins) = match target {
        Target::Table(relation) => (vec![lock_as_owner(relation)?], &[][..]),
        Target::Joins(set) => (
            lock_all_as_owner(BTreeSet::from_iter(set.iter().flat_map(Join::tables)))?,
            set,
        ),
    };
    let mut keepable = HashMap::new();
    for &table in &tables {
        let (options, retraining) = (
            options_of(table.to_u32()),
            (request.retraining_of)(table.to_u32()),
        );
        require_columns(table, &options)?;
        if retraining != Retraining::Always {
            let kept = model_to_keep(table, &options, retraining == Retraining::IfChangedAtAll);
            keepable.extend(kept.map(|kept| (table.to_u32(), kept)));
        }
    }
    let (threads, watched) = match trigger {
        Trigger::Call => (None, Vec::new()),
        Trigger::Upkeep { threads } => (threads, WatchedWorkload::of(&tables).queries),
    };
    let threads = thread_count(threads.or(options.threads))?;
    let (mut relations, mut origins) = (Vec::new(), HashMap::new());
    let file = read(&tables, threads, |context| {
        context.in_span(span, |context| {
            let scope = match target {
                Target::Table(relation) => Scope::table(context, relation.to_u32(), options)?,
                Target::Joins(joins) => {
                    Scope::joined_keeping(context, joins, options_of, &|table| {
                        keepable.get(&table).cloned()
                    })?
                }
            };
            let mut texts = options.workload.clone().unwrap_or_default();
            for source in &scope.tables {
                let table = source.table.oid;
                relations.push(Oid::from(table));
                let origin = match source.kept {
                    Some(_) => ModelOrigin::Kept,
                    None => ModelOrigin::Trained(Extent::of(context.database, table)?),
                };
                origins.insert(Oid::from(table), origin);
                if let Target::Joins(_) = target {
                    texts.extend(options_of(table).workload.unwrap_or_default());
                }
            }
            let workload = UserWorkload::parse(context, &scope, &texts)?;
            let workload = workload.with_observed(context, &scope, &watched)?;
            train(context, &scope, options, options_of, &workload, started)
        })
    })?;
    let destinations: Vec<_> = relations.iter().copied().map(Some).collect();
    stored_model::install(&file, &destinations, |relation| origins[&relation].clone())?;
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
