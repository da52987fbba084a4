//! `monom_train`, `monom_train_joins`, and training again with stored options.

use std::collections::HashMap;
use std::time::Instant;

use monom_models::file::{self, ModelFile};
use monom_pipeline::catalog::resolve_columns;
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::joins::{self, Join};
use monom_pipeline::options::Options;
use monom_pipeline::record::Record;
use monom_pipeline::scope::Scope;
use monom_pipeline::train::Given;
use serde_json::{Value, json};

use super::inspect::{self, Stored};
use super::reading::{AS_CALLER, read, readable_columns};
use super::{is_owned, own};
use crate::pg::call::{Call, Reply};
use crate::pg::{Oid, catalog, session};
use crate::store;

/// The options that both functions take, from argument `first` on.
fn options(call: &Call, first: usize) -> Result<Options> {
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
    })
}

pub fn table(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_train()");
    let relation: Oid = own(call.relation()?)?;
    let mut options: Options = Options {
        columns: call.texts(1, "columns")?,
        ..options(call, 2)?
    };
    options.settings()?;
    options.columns = options
        .columns
        .map(|named| resolve_columns(&AS_CALLER, relation.to_u32(), &named))
        .transpose()?;
    let rows: Vec<Value> = with_its_joins(
        relation,
        &Known::of(&[relation])?,
        &options,
        options.threads,
    )?;
    Ok(Reply::Rows(
        rows.into_iter()
            .filter(|row| row["relation"] == relation.to_u32())
            .collect(),
    ))
}

/// Trains a table with its stored options, on their number of threads unless another is given.
pub fn again(relation: Oid, threads: Option<i64>) -> Result<()> {
    let known: Known = Known::of(&[relation])?;
    let options: Options = known.options(relation.to_u32());
    with_its_joins(relation, &known, &options, threads.or(options.threads)).map(drop)
}

/// Join counts are kept by cluster, so a joined table is trained along with its neighbours.
fn with_its_joins(
    relation: Oid,
    known: &Known,
    options: &Options,
    threads: Option<i64>,
) -> Result<Vec<Value>> {
    let options_of = |table: u32| {
        if table == relation.to_u32() {
            options.clone()
        } else {
            known.options(table)
        }
    };
    let sets: Vec<Vec<Join>> = joins::connected_sets(&known.joins);
    match sets.iter().find(|set| {
        set.iter()
            .any(|join| join.tables().contains(&relation.to_u32()))
    }) {
        Some(set) => {
            let join_options: Options = Options {
                threads: options.threads,
                ..known.join_options.clone()
            };
            train(set, None, &join_options, &options_of, threads)
        }
        None => train(&[], Some(relation), options, &options_of, threads),
    }
}

pub fn joins(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_train_joins()");
    let options: Options = options(call, 1)?;
    options.settings()?;
    let mut named: Vec<Join> = match call.texts(0, "joins")? {
        Some(conditions) => conditions
            .iter()
            .map(|condition| joins::resolve(&AS_CALLER, condition))
            .collect::<Result<_>>()?,
        None => read(&[], 1, joins::foreign_keys)?,
    };
    if named.is_empty() {
        return Err(Error::new(Cause::BadInput, "no joins are named")
            .hint("Name some, or pass NULL for all foreign keys."));
    }
    let tables: Vec<Oid> = named
        .iter()
        .flat_map(Join::tables)
        .map(|table| own(table.into()))
        .collect::<Result<_>>()?;
    let known: Known = Known::of(&tables)?;
    named.splice(0..0, known.joins.iter().cloned());
    // The workload is kept once, with the joins. The columns that were chosen for a table stay.
    let options_of = |table: u32| {
        let queries: Option<i64> = options.queries.filter(|&queries| queries > 0);
        Options {
            columns: known.options(table).columns,
            workload: None,
            queries,
            ..options.clone()
        }
    };
    let mut rows: Vec<Value> = Vec::new();
    for set in joins::connected_sets(&named) {
        rows.extend(train(&set, None, &options, &options_of, options.threads)?);
    }
    Ok(Reply::Rows(rows))
}

/// What is stored for some tables and their neighbours.
#[derive(Default)]
struct Known {
    joins: Vec<Join>,
    join_options: Options,
    table_options: HashMap<u32, Options>,
}

impl Known {
    /// Locks their models, so that it stays true. Leaves out the joins that the user can no longer train.
    fn of(tables: &[Oid]) -> Result<Self> {
        store::write::lock(tables.iter().copied())?;
        let mut known: Self = Self::default();
        let mut pending: Vec<Oid> = tables.to_vec();
        while let Some(table) = pending.pop() {
            if known.table_options.contains_key(&table.to_u32()) {
                continue;
            }
            let record: Option<Record> = Stored::find(table)?.and_then(|own| own.record().ok());
            let mut options: Options = for_this_server(record);
            options.columns = options
                .columns
                .and_then(|stored| readable_columns(table, &stored));
            known.table_options.insert(table.to_u32(), options);
            let Some((model, stored)) = inspect::joins_of(table)? else {
                continue;
            };
            known.join_options = for_this_server(Record::from_json(&model.training).ok());
            let can_train = |side: &joins::Side| {
                is_owned(side.table.into())
                    && side
                        .columns
                        .iter()
                        .all(|name| catalog::attribute(side.table.into(), name).is_some())
            };
            for (_, join) in stored
                .into_iter()
                .filter(|(_, join)| join.0.iter().all(can_train))
            {
                pending.extend(join.tables().map(Oid::from));
                known
                    .joins
                    .extend((!known.joins.contains(&join)).then_some(join));
            }
        }
        Ok(known)
    }

    fn options(&self, table: u32) -> Options {
        self.table_options.get(&table).cloned().unwrap_or_default()
    }
}

/// A model that was trained on a GPU elsewhere must still be trainable here.
fn for_this_server(record: Option<Record>) -> Options {
    let options: Options = record.map(|own| own.options).unwrap_or_default();
    Options {
        device: options
            .device
            .clone()
            .filter(|own| !own.eq_ignore_ascii_case("cuda")),
        ..options
    }
}

/// Trains and stores connected `joins`, or one table `alone`.
fn train(
    joins: &[Join],
    alone: Option<Oid>,
    options: &Options,
    options_of: &dyn Fn(u32) -> Options,
    threads: Option<i64>,
) -> Result<Vec<Value>> {
    let started: Instant = Instant::now();
    let tables: Vec<Oid> = joins
        .iter()
        .flat_map(Join::tables)
        .map(Oid::from)
        .chain(alone)
        .map(own)
        .collect::<Result<_>>()?;
    let (file, relations): (ModelFile, Vec<Option<Oid>>) = read(
        &tables,
        Options {
            threads,
            ..Options::default()
        }
        .settings()?
        .threads,
        |context| {
            let scope: Scope = match alone {
                Some(relation) => Scope::table(context, relation.to_u32(), options)?,
                None => Scope::joined(context, joins, options_of)?,
            };
            let mut workload: Vec<String> = options.workload.clone().unwrap_or_default();
            workload.extend(
                scope
                    .tables
                    .iter()
                    .filter(|_| alone.is_none())
                    .filter_map(|own| options_of(own.table.oid).workload)
                    .flatten(),
            );
            let file: ModelFile = monom_pipeline::train::train(
                context,
                &scope,
                options,
                options_of,
                &Given::parse(context, &scope, &workload)?,
                started,
            )?;
            Ok((
                file,
                scope
                    .tables
                    .iter()
                    .map(|source| Some(source.table.oid.into()))
                    .collect(),
            ))
        },
    )?;
    store::write::install(&file, &relations, true)?;

    let mut rows: Vec<Value> = Vec::new();
    for (model, relation) in file.tables.iter().zip(relations.iter().flatten()) {
        let own: Value = json!({"relation": relation.to_u32(), "rows": model.description.rows, "size_bytes": file::write(&[model], None).len()});
        rows.push(inspect::with_record(
            own,
            &Record::from_json(&model.description.training)?,
        ));
    }
    if let Some(model) = &file.joins {
        let own: Value = json!({"joins": joins.iter().map(inspect::condition).collect::<Vec<_>>(), "size_bytes": file::write(&[], Some(model)).len()});
        rows.push(inspect::with_record(
            own,
            &Record::from_json(&model.training)?,
        ));
    }
    Ok(rows)
}
