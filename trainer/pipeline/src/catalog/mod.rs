//! What the catalog says of a table: its columns, their types' order, and which of them to learn.

mod choose;
mod fields;
mod operand;
mod resolve;
mod table;
mod types;
mod used;

pub use choose::{Chosen, DEFAULT_COLUMNS, choose, choose_among};
pub use operand::{Operand, is_null};
pub use resolve::resolve_columns;
pub use table::{Attribute, Table};
pub use types::{SortableType, Types};
