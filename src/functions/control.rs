//! `monom_pin()` and `monom_reset()`. As with `pg_stat_statements_reset()`, only `EXECUTE` on them limits who may call.

use monom_pipeline::error::{Cause, Error, Result};

use crate::functions::common::stored_model;
use crate::pg::backend::transaction;
use crate::pg::catalog;
use crate::pg::fmgr::{Call, Reply};
use crate::store::persist::pins::{self, Pin};
use crate::watch::statements;

pub fn pin(call: &Call) -> Result<Reply> {
    let hint = "The view monom_queries lists the watched statements.";
    let query_id = call
        .bigint(0)
        .ok_or_else(|| Error::bad_input("the queryid must not be NULL").hint(hint))?;
    let unknown_estimator = |name: &str| {
        Error::bad_input(format!("unknown estimator \"{name}\""))
            .hint("Use 'postgres' or 'monom', or NULL to let monom choose.")
    };
    let pin = call
        .text(1)
        .map(|name| Pin::named(&name).ok_or_else(|| unknown_estimator(&name)))
        .transpose()?;
    transaction::require_writable(c"monom_pin()");
    require_preloading()?;
    let mut watched = statements::of_database();
    watched.retain(|statement| statement.query_id == query_id as u64);
    stored_model::warn_if_published()?;
    // A statement on a temporary table gets another query ID in each session, and is pinned by the hash of its text.
    for statement in &watched {
        pins::write(statement.key.query_id, pin)?;
    }
    // The pin of a statement that is no longer watched, as after a crash, can still be changed.
    if watched.is_empty() && !pins::write(query_id as u64, pin)? {
        let message = format!("no watched statement of this database has the queryid {query_id}");
        return Err(Error::bad_input(message).hint(hint));
    }
    // Cached plans are made again at commit, on standbys too.
    for used in watched
        .iter()
        .filter_map(|statement| statement.summary())
        .flat_map(|summary| summary.tables)
    {
        if catalog::class(used.relation.into()).is_some() {
            catalog::invalidate(used.relation.into());
        }
    }
    Ok(Reply::Nothing)
}

pub fn reset(_: &Call) -> Result<Reply> {
    require_preloading()?;
    statements::reset_database();
    Ok(Reply::Nothing)
}

fn require_preloading() -> Result<()> {
    if statements::table_exists() {
        return Ok(());
    }
    Err(Error::new(Cause::WrongKind, "nothing is watched")
        .hint("Add monom to shared_preload_libraries, and restart the server."))
}
