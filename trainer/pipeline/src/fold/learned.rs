//! A model's columns, found in its table again.

use monom_models::table::TableModel;

use crate::catalog::{Operand, Table, Types};
use crate::database::Database;
use crate::error::Result;

/// `None` unless each is as it was learned. The model must have their present names, and its
/// expressions must be safe to put into SQL.
pub fn operands(
    database: &dyn Database,
    table: &Table,
    model: &TableModel,
) -> Result<Option<Vec<Operand>>> {
    let mut types = Types::new(database);
    let found = model.description.columns.iter().map(|column| {
        let operand = table.operand(database, &mut types, &column.name)?;
        Ok(operand.filter(|operand| operand.column() == *column))
    });
    found.collect()
}
