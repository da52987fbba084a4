//! The library's side of the markers, which the extension's SQL script explains.

use monom_pipeline::error::Result;

use crate::functions::common::access::{is_owned, lock_as_owner};
use crate::pg::fmgr::{Call, Reply};
use crate::pg::{Oid, catalog};
use crate::store::markers;

/// Both a marker's function and its support function. To call either, the planner loads the library.
pub fn do_nothing(_: &Call) -> Result<Reply> {
    Ok(Reply::Nothing)
}

pub fn add(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    if prepare(relation) {
        markers::insert(relation)?;
    }
    Ok(Reply::Nothing)
}

pub fn erase(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    let erased = markers::find(relation, call.boolean(1) == Some(true))?;
    if !erased.is_empty() && prepare(relation) {
        erased.into_iter().try_for_each(markers::delete)?;
    }
    Ok(Reply::Nothing)
}

/// For a database at 0.2.0, whose script writes the markers itself.
pub fn prepare_marking(call: &Call) -> Result<Reply> {
    Ok(Reply::Boolean(prepare(call.relation()?)))
}

/// Keeps a table from being dropped while its marker is added or removed, and has every connection
/// notice the change. Gives whether it is still there.
fn prepare(relation: Oid) -> bool {
    let is_there = is_owned(relation) && lock_as_owner(relation).is_ok();
    if is_there {
        catalog::invalidate(relation);
    }
    is_there
}
