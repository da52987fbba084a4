//! `monom_internal.canonical_expression`, with which `monom-trainer` checks an expression that a user names.

use monom_pipeline::error::{Cause, Error, Result};

use crate::pg::backend::{locks, privileges};
use crate::pg::catalog;
use crate::pg::fmgr::{Call, Reply};
use crate::pg::nodes::{SqlSource, parse};
use crate::store::access::{is_owned, no_relation, not_a_table};

/// Returns a column's name as it is, or an expression in a form that parses the same under any search path.
pub fn canonical(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    let class = catalog::class(relation).ok_or_else(|| no_relation(relation))?;
    if !is_owned(relation) && !privileges::can_read_some_column(relation) {
        let table = catalog::relation_name(relation);
        let message = format!("permission denied for table {table}");
        return Err(Error::new(Cause::InsufficientPrivilege, message));
    }
    if !class.is_table() {
        return Err(not_a_table(relation));
    }
    locks::lock_for_reading(relation);
    let sql = call.text(1).unwrap_or_default();
    parse::canonical(relation, &sql, SqlSource::Caller).map(Reply::Text)
}
