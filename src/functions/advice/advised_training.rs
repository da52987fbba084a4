//! What the advised commands call. Each adds to what its tables have learned, and keeps their options.

use std::collections::BTreeMap;

use monom_pipeline::catalog::Table;
use monom_pipeline::database::{Database, READ_SETTINGS};
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::joins::Join;

use super::columns::Addition;
use super::expressions;
use crate::functions::common::access::{lock_all_as_owner, lock_as_owner};
use crate::functions::common::status::ModelStatus;
use crate::functions::common::stored_options::StoredOptions;
use crate::functions::common::table_reading::{AS_CALLER, only_owner};
use crate::functions::training::train::{joins_with, resolve_joins, table_with};
use crate::pg::access::yield_to_ddl;
use crate::pg::backend::session;
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply};
use crate::pg::{Oid, catalog};

const ASK_AGAIN: &str = "Run monom_advise() again.";

pub fn train(call: &Call) -> Result<Reply> {
    require_right_to("monom_train")?;
    yield_to_ddl::run(|| {
        let relation = lock_as_owner(call.relation()?)?;
        let columns = call.texts(1, "columns")?.unwrap_or_default();
        let stored = options_with(&[relation], vec![(relation, columns)], &call.integers(2))?;
        table_with(relation, &stored, &stored.of_table(relation.to_u32()))
    })
}

pub fn train_joins(call: &Call) -> Result<Reply> {
    require_right_to("monom_train_joins")?;
    let columns: BTreeMap<String, Vec<String>> =
        serde_json::from_str(call.text(1).as_deref().unwrap_or("{}")).map_err(|why| {
            Error::new(Cause::BadInput, format!("\"columns\" is malformed: {why}")).hint(ASK_AGAIN)
        })?;
    yield_to_ddl::run(|| {
        let named = resolve_joins(&call.texts(0, "joins")?.unwrap_or_default())?;
        let tables = lock_all_as_owner(named.iter().flat_map(Join::tables))?;
        let of_table = |(table, columns): (String, Vec<String>)| {
            Ok((
                lock_as_owner(Table::find(&AS_CALLER, &table)?.into())?,
                columns,
            ))
        };
        let columns = columns.into_iter().map(of_table).collect::<Result<_>>()?;
        let stored = options_with(&tables, columns, &call.integers(2))?;
        joins_with(&named, &stored, &stored.of_joins)
    })
}

/// The stored options of the tables and of all that are joined to them, with more columns for some.
fn options_with(
    tables: &[Oid],
    columns: Vec<(Oid, Vec<String>)>,
    numbers: &[i64],
) -> Result<StoredOptions> {
    let mut stored = StoredOptions::of(tables)?;
    // A table may have changed hands since the advice was given.
    let joined = stored.joins.iter().flat_map(Join::tables).map(Oid::from);
    if only_owner(joined.chain(tables.iter().copied())).is_none() {
        let message = "advice is not followed for joined tables of several owners";
        return Err(Error::new(Cause::InsufficientPrivilege, message).hint(ASK_AGAIN));
    }
    let mut unknown = numbers.to_vec();
    for (relation, columns) in columns {
        // Training would take any other text for an expression.
        if let Some(name) = columns
            .iter()
            .find(|name| catalog::attribute_named(relation, name).is_none())
        {
            let message = format!(
                "column \"{name}\" of relation \"{}\" does not exist",
                catalog::relation_name(relation)
            );
            return Err(Error::new(Cause::UnknownColumn, message).hint(ASK_AGAIN));
        }
        let expressions = expressions::find(relation, numbers);
        unknown.retain(|&number| expressions.iter().all(|found| found.number != number));
        stored.set_columns(
            relation,
            Addition {
                columns,
                expressions,
            }
            .with_learned(relation)?,
        );
    }
    let would_learn_all = |&&table: &&Oid| {
        stored.of_table(table.to_u32()).columns.is_none() && ModelStatus::find(table).is_none()
    };
    if let Some(&table) = tables.iter().find(would_learn_all) {
        let message = format!(
            "\"{}\" has lost its model since the advice was given",
            catalog::relation_name(table)
        );
        return Err(Error::new(Cause::WrongKind, message).hint(ASK_AGAIN));
    }
    if !unknown.is_empty() {
        let message =
            "left out an advised expression, because its statement is no longer known or trusted";
        report::warning(&Error::new(Cause::BadInput, message).hint(ASK_AGAIN));
    }
    Ok(stored)
}

/// Revoking `EXECUTE` on a training function keeps a role from training by advice too.
fn require_right_to(function: &str) -> Result<()> {
    session::require_writable(c"monom_train()");
    let refused = format!(
        "SELECT count(*) FROM pg_proc JOIN pg_extension ON extnamespace = pronamespace JOIN pg_language l ON l.oid = prolang
         WHERE extname = 'monom' AND lanname = 'c' AND (proname, prosrc) = ('{function}', '{function}')
           AND NOT has_function_privilege(pg_proc.oid, 'EXECUTE')"
    );
    match session::with_settings(READ_SETTINGS, || AS_CALLER.count(&refused))? {
        0 => Ok(()),
        _ => Err(Error::new(
            Cause::InsufficientPrivilege,
            format!("permission denied for function {function}"),
        )),
    }
}
