//! `monom_train`, `monom_train_joins`, and training again with stored options.

use std::collections::HashMap;
use std::time::Instant;

use monom_models::file::ModelFile;
use monom_models::{Training, file};
use monom_pipeline::catalog::resolve_columns;
use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::incremental::Extent;
use monom_pipeline::joins;
use monom_pipeline::joins::Join;
use monom_pipeline::options::Options;
use monom_pipeline::record::TrainingRecord;
use monom_pipeline::scope::Scope;
use monom_pipeline::score::WORSE_HINT;
use monom_pipeline::train::UserWorkload;
use serde_json::{Value, json};

use super::watched_workload::Observed;
use crate::functions::common::access::{lock_all_as_owner, lock_as_owner};
use crate::functions::common::learned_joins::{condition, connected_to};
use crate::functions::common::result_row::add_record;
use crate::functions::common::stored_options::StoredOptions;
use crate::functions::common::table_reading::{AS_CALLER, Notices, read, thread_count};
use crate::pg::access::yield_to_ddl;
use crate::pg::backend::{privileges, session};
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply};
use crate::pg::{Oid, catalog};
use crate::store::persist::binding::ModelOrigin;
use crate::store::persist::tables;
use crate::store::write;

/// What one model file is trained for.
#[derive(Clone, Copy)]
enum Subject<'a> {
    Table(Oid),
    /// These are connected, and their tables are trained with them.
    Joins(&'a [Join]),
}

#[derive(Clone, Copy)]
enum Occasion {
    /// The model then depends on nothing but the rows and the options.
    Call,
    /// It also learns from watched statements, and may be on another number of threads.
    Refresh { threads: Option<i64> },
}

pub fn table(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_train()");
    yield_to_ddl::run(|| {
        let relation = lock_as_owner(call.relation()?)?;
        let mut options = Options {
            columns: call.texts(1, "columns")?,
            ..common_options(call, 2)?
        };
        options.settings()?;
        options.columns = options
            .columns
            .map(|named| resolve_columns(&AS_CALLER, relation.to_u32(), &named))
            .transpose()?;
        table_with(relation, &StoredOptions::of(&[relation])?, &options)
    })
}

/// `options.columns` must have been resolved.
pub fn table_with(relation: Oid, stored: &StoredOptions, options: &Options) -> Result<Reply> {
    tables::warn_if_published()?;
    let mut rows = with_its_joins(relation, stored, options, Occasion::Call)?;
    rows.retain(|row| row["relation"] == relation.to_u32());
    Ok(Reply::Rows(rows))
}

/// Trains a table and those joined to it with their stored options, on its number of threads unless
/// another is given.
pub fn again(relation: Oid, threads: Option<i64>) -> Result<()> {
    let stored = StoredOptions::of(&[relation])?;
    let options = stored.of_table(relation.to_u32());
    with_its_joins(relation, &stored, &options, Occasion::Refresh { threads }).map(drop)
}

pub fn joins(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_train_joins()");
    let options = common_options(call, 1)?;
    options.settings()?;
    yield_to_ddl::run(|| {
        let named = match call.texts(0, "joins")? {
            Some(conditions) => resolve_joins(&conditions)?,
            None => foreign_keys()?,
        };
        let stored = StoredOptions::of(&lock_all_as_owner(named.iter().flat_map(Join::tables))?)?;
        joins_with(&named, &stored, &options)
    })
}

pub fn resolve_joins(conditions: &[String]) -> Result<Vec<Join>> {
    if conditions.is_empty() {
        return Err(Error::new(Cause::BadInput, "no joins are named")
            .hint("Name some, or pass NULL for all foreign keys."));
    }
    let resolve = |condition: &String| joins::resolve(&AS_CALLER, condition);
    conditions.iter().map(resolve).collect()
}

/// Planning a query on a table can run its owner's code, so each is looked into as its owner.
fn foreign_keys() -> Result<Vec<Join>> {
    let count = |table: u32, sql: &str| {
        let table = lock_as_owner(table.into())?;
        let is_hidden = |owner: Oid| !privileges::can_read(table, owner, std::iter::empty());
        match catalog::owner(table).is_some_and(is_hidden) {
            // Row security keeps the owner from looking, so the table is taken to have rows.
            true => Ok(1),
            false => read(&[table], 1, |context| context.database.count(sql)),
        }
    };
    let find = || joins::foreign_keys(&AS_CALLER, &Notices::new(), count);
    session::on_one_snapshot(|| session::with_settings(READ_SETTINGS, find))
}

/// Learns the `named` joins together with the stored ones. Their tables must be locked.
pub fn joins_with(named: &[Join], stored: &StoredOptions, options: &Options) -> Result<Reply> {
    tables::warn_if_published()?;
    // This workload is kept once, with the joins. What a table was told to learn stays, as does its size.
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
        rows.extend(train(
            Subject::Joins(&set),
            options,
            &options_of,
            Occasion::Call,
        )?);
    }
    Ok(Reply::Rows(rows))
}

/// The options that both functions take, from argument `first` on.
fn common_options(call: &Call, first: usize) -> Result<Options> {
    Ok(Options {
        columns: None,
        workload: call.texts(first, "workload")?,
        architecture: call.text(first + 1),
        distance: call.text(first + 2),
        labels: call.text(first + 3),
        device: call.text(first + 4),
        lambda: call.float(first + 5),
        c: call.float(first + 6),
        hidden: call.integer(first + 7),
        epochs: call.integer(first + 8),
        batch_size: call.integer(first + 9),
        queries: call.integer(first + 10),
        pairs: call.integer(first + 11),
        threads: call.integer(first + 12),
        seed: call.integer(first + 13),
        size: call.text(first + 14),
    })
}

/// Join counts are kept by cluster, so a joined table is trained along with its neighbours.
fn with_its_joins(
    relation: Oid,
    stored: &StoredOptions,
    options: &Options,
    occasion: Occasion,
) -> Result<Vec<Value>> {
    let options_of = |table: u32| {
        if table == relation.to_u32() {
            options.clone()
        } else {
            stored.of_table(table)
        }
    };
    match connected_to(&stored.joins, relation) {
        Some(set) => {
            let join_options = Options {
                threads: options.threads,
                ..stored.of_joins.clone()
            };
            train(Subject::Joins(&set), &join_options, &options_of, occasion)
        }
        None => train(Subject::Table(relation), options, &options_of, occasion),
    }
}

/// Trains and stores. Gives a row for each table, and one for any joins.
fn train(
    subject: Subject<'_>,
    options: &Options,
    options_of: &dyn Fn(u32) -> Options,
    occasion: Occasion,
) -> Result<Vec<Value>> {
    let started = Instant::now();
    let tables = match subject {
        Subject::Table(relation) => vec![lock_as_owner(relation)?],
        Subject::Joins(joins) => lock_all_as_owner(joins.iter().flat_map(Join::tables))?,
    };
    require_columns(&tables, options_of)?;
    let (threads, observed) = match occasion {
        Occasion::Call => (options.threads, Observed::default()),
        Occasion::Refresh { threads } => (threads.or(options.threads), Observed::of(&tables)),
    };
    let mut extents = HashMap::new();
    let (file, relations) = read(&tables, thread_count(threads)?, |context| {
        let scope = match subject {
            Subject::Table(relation) => Scope::table(context, relation.to_u32(), options)?,
            Subject::Joins(joins) => Scope::joined(context, joins, options_of)?,
        };
        let relations: Vec<_> = scope
            .tables
            .iter()
            .map(|source| Oid::from(source.table.oid))
            .collect();
        for &relation in &relations {
            extents.insert(relation, Extent::of(context.database, relation.to_u32())?);
        }
        let mut workload = options.workload.clone().unwrap_or_default();
        if let Subject::Joins(_) = subject {
            workload.extend(
                relations
                    .iter()
                    .filter_map(|relation| options_of(relation.to_u32()).workload)
                    .flatten(),
            );
        }
        let given = UserWorkload::parse(context, &scope, &workload)?.with_observed(
            context,
            &scope,
            &observed.queries,
        )?;
        Ok((
            monom_pipeline::train::train(context, &scope, options, options_of, &given, started)?,
            relations,
        ))
    })?;
    write::install(
        &file,
        &relations.iter().copied().map(Some).collect::<Vec<_>>(),
        |relation| ModelOrigin::Trained(extents[&relation].clone()),
    )?;
    result_rows(subject, &file, &relations)
}

/// Falling back on the default columns would put values into a model that were kept out of it.
fn require_columns(tables: &[Oid], options_of: &dyn Fn(u32) -> Options) -> Result<()> {
    let has_none = |table: &&Oid| options_of(table.to_u32()).columns == Some(Vec::new());
    let Some(&table) = tables.iter().find(has_none) else {
        return Ok(());
    };
    let name = catalog::relation_name(table);
    Err(Error::new(
        Cause::UnknownColumn,
        format!("cannot train a model for \"{name}\""),
    )
    .detail("None of the columns and expressions that it was told to learn is left.")
    .hint("Name others in monom_train(), or remove the model with monom_drop()."))
}

/// Also warns of any network that did worse than PostgreSQL.
fn result_rows(subject: Subject<'_>, file: &ModelFile, relations: &[Oid]) -> Result<Vec<Value>> {
    let with_record = |mut row: Value, training: &Training, name: String| -> Result<Value> {
        let record = TrainingRecord::from_json(training)?;
        warn_if_worse(&name, &record);
        add_record(&mut row, &record);
        Ok(row)
    };
    let mut rows = Vec::new();
    for (model, &relation) in file.tables.iter().zip(relations) {
        let bytes = file::write(&[model], None).len();
        let row = json!({"relation": relation.to_u32(), "rows": model.description.rows, "size_bytes": bytes});
        rows.push(with_record(
            row,
            &model.description.training,
            format!("\"{}\"", catalog::relation_name(relation)),
        )?);
    }
    if let (Subject::Joins(joins), Some(model)) = (subject, &file.joins) {
        let conditions: Vec<_> = joins.iter().map(condition).collect();
        let row = json!({"joins": conditions, "size_bytes": file::write(&[], Some(model)).len()});
        rows.push(with_record(row, &model.training, "the joins".to_owned())?);
    }
    Ok(rows)
}

pub fn warn_if_worse(name: &str, record: &TrainingRecord) {
    if let Some(warning) = record.warning() {
        report::warning(
            &Error::new(Cause::Internal, format!("{name}: {warning}")).hint(WORSE_HINT),
        );
    }
}
