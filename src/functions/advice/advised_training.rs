//! Following advice, by the SQL functions that its commands call or by the worker. A training adds to what its tables
//! have learned, and keeps their options.

use std::collections::BTreeMap;

use monom_pipeline::catalog::Table;
use monom_pipeline::database::{Database, READ_SETTINGS};
use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::joins::Join;

use super::addition::Addition;
use super::expressions;
use super::training::Training;
use crate::functions::common::status::ModelStatus;
use crate::functions::common::stored_model;
use crate::functions::common::stored_options::StoredOptions;
use crate::functions::common::table_reading::{AS_CALLER, is_joined_to_another_owner, only_owner};
use crate::functions::training::run::{self, Trigger};
use crate::functions::training::train::resolve_joins;
use crate::pg::access::yield_to_ddl;
use crate::pg::backend::{guc, transaction};
use crate::pg::base::report;
use crate::pg::fmgr::{Call, Reply};
use crate::pg::{Oid, catalog};
use crate::store::access::{lock_all_as_owner, lock_as_owner};

/// Implements `monom_internal.advised_monom_train`.
pub fn train(call: &Call) -> Result<Reply> {
    require_execute_on("monom_train")?;
    yield_to_ddl::run(|| {
        let relation = lock_as_owner(call.relation()?)?;
        let columns = call.texts(1, "columns")?.unwrap_or_default();
        let stored = extended_options(&[relation], vec![(relation, columns)], &call.integers(2))?;
        stored_model::warn_if_published()?;
        let options = stored.of_table(relation.to_u32());
        run::train_table(relation, &stored, &options, Trigger::Call).map(Reply::Rows)
    })
}

/// Implements `monom_internal.advised_monom_train_joins`.
pub fn train_joins(call: &Call) -> Result<Reply> {
    require_execute_on("monom_train_joins")?;
    let by_name: BTreeMap<String, Vec<String>> =
        serde_json::from_str(call.text(1).as_deref().unwrap_or("{}")).map_err(|why| {
            outdated(Cause::BadInput, &format!("\"columns\" is malformed: {why}"))
        })?;
    yield_to_ddl::run(|| {
        let named = resolve_joins(&call.texts(0, "joins")?.unwrap_or_default())?;
        let tables = lock_all_as_owner(named.iter().flat_map(Join::tables))?;
        let mut columns = Vec::new();
        for (table, names) in by_name {
            let relation = lock_as_owner(Table::find(&AS_CALLER, &table)?.into())?;
            columns.push((relation, names));
        }
        let stored = extended_options(&tables, columns, &call.integers(2))?;
        stored_model::warn_if_published()?;
        run::train_joins(&named, &stored, None, Trigger::Call).map(Reply::Rows)
    })
}

/// Does what a training's command would, on this many `threads`. Returns the tables that had no model before.
pub fn follow(training: &Training, threads: Option<i64>) -> Result<Vec<Oid>> {
    yield_to_ddl::run(|| {
        let mut tables = lock_all_as_owner(training.tables().iter().map(|table| table.to_u32()))?;
        let (mut columns, mut expression_ids) = (Vec::new(), Vec::new());
        for need in &training.needs {
            columns.push((need.table.relation, need.addition.columns.clone()));
            expression_ids.extend(need.addition.expressions.iter().map(|found| found.id));
        }
        let (stored, trigger) = (
            extended_options(&tables, columns, &expression_ids)?,
            Trigger::Upkeep { threads },
        );
        match &training.new_joins[..] {
            [] => run::train_table(
                tables[0],
                &stored,
                &stored.of_table(tables[0].to_u32()),
                trigger,
            )?,
            joins => run::train_joins(joins, &stored, None, trigger)?,
        };
        tables.retain(|table| !stored.has_model(table.to_u32()));
        Ok(tables)
    })
}

/// Returns the stored options of `tables` and of all that are joined to them, with the advised columns and expressions
/// added. Fails if an owner, a column or a model has changed since the advice was given.
fn extended_options(
    tables: &[Oid],
    columns: Vec<(Oid, Vec<String>)>,
    expression_ids: &[i64],
) -> Result<StoredOptions> {
    let mut stored = StoredOptions::of(tables)?;
    let joined = stored.joins.iter().flat_map(Join::tables).map(Oid::from);
    let has_other_owner =
        |found: bool, &table: &Oid| is_joined_to_another_owner(table).map(|other| found || other);
    if only_owner(joined.chain(tables.iter().copied())).is_none()
        || tables.iter().try_fold(false, has_other_owner)?
    {
        let message = "advice is not followed for joined tables of several owners";
        return Err(outdated(Cause::InsufficientPrivilege, message));
    }
    let mut unknown_ids = expression_ids.to_vec();
    for (relation, columns) in columns {
        // Training would parse any text that is not a column's name as an expression.
        let is_unknown = |name: &&String| catalog::attribute_named(relation, name).is_none();
        if let Some(name) = columns.iter().find(is_unknown) {
            let table = catalog::relation_name(relation);
            let message = format!("column \"{name}\" of relation \"{table}\" does not exist");
            return Err(outdated(Cause::UnknownColumn, &message));
        }
        let expressions = expressions::find(relation, expression_ids);
        unknown_ids.retain(|&id| expressions.iter().all(|found| found.id != id));
        let addition = Addition {
            columns,
            expressions,
        };
        stored.set_columns(relation, addition.columns_option(relation)?);
    }
    for &table in tables {
        // Such a table would learn all of its columns, and not only the advised ones.
        if stored.of_table(table.to_u32()).columns.is_none() && ModelStatus::find(table).is_none() {
            let table = catalog::relation_name(table);
            let message = format!("\"{table}\" has lost its model since the advice was given");
            return Err(outdated(Cause::WrongKind, &message));
        }
    }
    if !unknown_ids.is_empty() {
        let message =
            "left out an advised expression, because its statement is no longer known or trusted";
        report::warning(&outdated(Cause::BadInput, message));
    }
    Ok(stored)
}

/// Builds an error for a command that cannot be followed as it stands.
fn outdated(cause: Cause, message: &str) -> Error {
    Error::new(cause, message).hint("Run monom_advise() again.")
}

/// Fails unless the user may call the public training function, so that revoking `EXECUTE` on it covers advice too.
fn require_execute_on(function: &str) -> Result<()> {
    transaction::require_writable(c"monom_train()");
    let refused = format!(
        "SELECT count(*) FROM pg_proc JOIN pg_extension ON extnamespace = pronamespace JOIN pg_language l ON l.oid = prolang
         WHERE extname = 'monom' AND lanname = 'c' AND (proname, prosrc) = ('{function}', '{function}')
           AND NOT has_function_privilege(pg_proc.oid, 'EXECUTE')"
    );
    if guc::with_settings(READ_SETTINGS, || AS_CALLER.count(&refused))? > 0 {
        let message = format!("permission denied for function {function}");
        return Err(Error::new(Cause::InsufficientPrivilege, message));
    }
    Ok(())
}
