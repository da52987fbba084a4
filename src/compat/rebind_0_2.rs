//! `monom_internal.rebind`, which exists only while the update script from 0.1.0 to 0.2.0 runs.

use monom_pipeline::error::Result;

use crate::pg::Oid;
use crate::pg::backend::session;
use crate::pg::fmgr::Reply;

/// Calls `resolve` to parse the expressions of a model from 0.1.0, which stored only their text.
///
/// The script runs as a superuser, whoever asked for the update. A table owner's functions would find the session's
/// temporary objects, so if it has any, the work is left to `monom_refresh`.
pub fn rebind(relation: Oid, is_owned: bool, resolve: fn(Oid) -> Result<()>) -> Result<Reply> {
    if is_owned && !session::has_temporary_schema() {
        resolve(relation)?;
    }
    Ok(Reply::Nothing)
}
