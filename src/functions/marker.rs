//! The library's side of the markers, which the extension's SQL script explains.

use monom_pipeline::error::Result;

use super::access::{is_owned, lock_as_owner};
use crate::pg::call::{Call, Reply};
use crate::pg::catalog;

/// Both a marker's function and its support function. To call either, the planner loads the library.
pub fn do_nothing(_: &Call) -> Result<Reply> {
    Ok(Reply::Nothing)
}

/// Keeps a table from being dropped while its marker is added or removed, and has every connection
/// notice the change. Gives whether it is still there.
pub fn prepare_marking(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    let is_there = is_owned(relation) && lock_as_owner(relation).is_ok();
    if is_there {
        catalog::invalidate(relation);
    }
    Ok(Reply::Boolean(is_there))
}
