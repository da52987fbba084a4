//! `monom_drop()` and `monom_drop_joins()`, which remove a model or some learned joins.

use monom_pipeline::error::{Error, Result};
use monom_pipeline::joins;

use crate::functions::common::learned_joins::LearnedJoins;
use crate::functions::common::stored_model;
use crate::functions::common::table_reading::AS_CALLER;
use crate::pg::backend::transaction;
use crate::pg::fmgr::{Call, Reply};
use crate::store::access::{lock_all_as_owner, lock_as_owner, no_model};
use crate::store::persist::{join_sets, tables};
use crate::store::write;

pub fn model(call: &Call) -> Result<Reply> {
    transaction::require_writable(c"monom_drop()");
    let relation = lock_as_owner(call.relation()?)?;
    if !stored_model::remove(relation)? {
        return Err(no_model(relation));
    }
    tables::delete_orphans().map(|()| Reply::Nothing)
}

pub fn joins(call: &Call) -> Result<Reply> {
    transaction::require_writable(c"monom_drop_joins()");
    let conditions = call.texts(0, "joins")?.ok_or_else(|| {
        Error::bad_input("the joins must not be NULL")
            .hint("Name them as the view monom_joins does.")
    })?;
    for condition in conditions {
        let join = joins::resolve(&AS_CALLER, &condition)?;
        let tables = lock_all_as_owner(join.tables())?;
        write::lock(tables.iter().copied())?;
        let edges = LearnedJoins::of(tables[0])?.map_or(Vec::new(), |learned| learned.edges);
        let edge = edges.iter().find(|edge| edge.join == join).ok_or_else(|| {
            Error::bad_input(format!("the join \"{condition}\" has not been learned"))
                .hint("The view monom_joins lists those that have.")
        })?;
        join_sets::drop_joins(tables[0], |index, _| index == edge.index)?;
    }
    Ok(Reply::Nothing)
}
