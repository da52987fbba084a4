//! Reads a table's columns and their types' sort order from the system catalogs, and chooses which to learn.

mod choose;
mod json_fields;
mod operand;
mod resolve;
mod table;
mod types;
mod workload_expressions;

pub use choose::{ChosenColumns, choose, choose_among};
pub use operand::{Operand, is_null_sql};
pub use resolve::resolve_columns;
pub use table::{Attribute, Table};
pub use types::{SortableType, TypeCache};
