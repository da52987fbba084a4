//! `monom_internal.canonical_expression`, with which training checks an expression that a user names.

use monom_pipeline::database::READ_SETTINGS;
use monom_pipeline::error::{Cause, Error, Result};

use super::access::{is_owned, no_relation, not_a_table};
use crate::pg::call::{Call, Reply};
use crate::pg::{catalog, deparse, locks, parse, rights, session};

/// A column's name, or an expression in the form that reads back the same under any search path.
pub fn canonical(call: &Call) -> Result<Reply> {
    let relation = call.relation()?;
    let class = catalog::class(relation).ok_or_else(|| no_relation(relation))?;
    let table = catalog::relation_name(relation);
    if !is_owned(relation) && !rights::can_read_some_column(relation) {
        return Err(Error::new(
            Cause::NotOwner,
            format!("permission denied for table {table}"),
        ));
    }
    if !class.is_table() {
        return Err(not_a_table(relation));
    }
    locks::lock_for_reading(relation);
    let tree = parse::expression(
        &table,
        &catalog::attributes(relation),
        &call.text(1).unwrap_or_default(),
    )?;
    Ok(Reply::Text(
        match tree
            .var()
            .and_then(|var| catalog::attribute(relation, var.number))
        {
            Some(column) => column.name,
            None => session::with_settings(READ_SETTINGS, || deparse::expression(tree, relation)),
        },
    ))
}
