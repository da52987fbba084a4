//! `monom_drop` and `monom_drop_joins`.

use monom_pipeline::error::{Cause, Error, Result};
use monom_pipeline::joins::{self, Join};

use super::inspect::joins_of;
use super::reading::AS_CALLER;
use super::{no_model, own};
use crate::pg::call::{Call, Reply};
use crate::pg::{Oid, catalog, session};
use crate::store::write;

pub fn model(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_drop()");
    let relation: Oid = own(call.relation()?)?;
    if write::remove(relation)? {
        Ok(Reply::Nothing)
    } else {
        Err(no_model(relation))
    }
}

/// Called by the event trigger, for a table that is gone.
pub fn dropped_table(call: &Call) -> Result<Reply> {
    let relation: Oid = call.relation()?;
    if catalog::class(relation).is_none() {
        write::remove(relation)?;
    }
    Ok(Reply::Nothing)
}

pub fn joins(call: &Call) -> Result<Reply> {
    session::require_writable(c"monom_drop_joins()");
    let conditions: Vec<String> = call.texts(0, "joins")?.ok_or_else(|| {
        Error::new(Cause::BadInput, "the joins must not be NULL")
            .hint("Name them as the view monom_joins does.")
    })?;
    for condition in conditions {
        let join: Join = joins::resolve(&AS_CALLER, &condition)?;
        let tables: Vec<Oid> = join
            .tables()
            .into_iter()
            .map(|table| own(table.into()))
            .collect::<Result<_>>()?;
        write::lock(tables.iter().copied())?;
        let stored: Vec<(usize, Join)> = joins_of(tables[0])?.map(|own| own.1).unwrap_or_default();
        let Some((edge, _)) = stored.iter().find(|own| own.1 == join) else {
            return Err(Error::new(
                Cause::BadInput,
                format!("the join \"{condition}\" has not been learned"),
            )
            .hint("The view monom_joins lists those that have."));
        };
        write::drop_joins(tables[0], &|at, _| at == *edge)?;
    }
    Ok(Reply::Nothing)
}
