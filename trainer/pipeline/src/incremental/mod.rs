//! Incremental refresh: updating one table's model without reading the rows that it already covers.
//!
//! An [`Extent`] tells which rows were appended, [`add_appended_rows`] adds them to the model, and [`carry_over_joins`]
//! adapts the table's learned joins to its new model.

mod append;
mod carry;
mod extent;

pub use append::{Refreshed, add_appended_rows};
pub use carry::carry_over_joins;
pub use extent::Extent;
use monom_models::table::TableModel;

use crate::catalog::{Operand, Table, TypeCache};
use crate::database::Database;
use crate::error::Result;

/// Looks up a model's columns in its table, or returns `None` if one has changed since training. The model must have
/// the columns' current names, and its expressions must be safe to put into SQL.
fn learned_operands(
    database: &dyn Database,
    table: &Table,
    model: &TableModel,
) -> Result<Option<Vec<Operand>>> {
    let mut types = TypeCache::new(database);
    let found = model.description.columns.iter().map(|column| {
        let operand = table.operand(database, &mut types, &column.name)?;
        Ok(operand.filter(|operand| operand.column() == *column))
    });
    found.collect()
}
