//! Reads the queries that users supply, from SQL text, workload files and server logs.
//!
//! `script` splits text into statements, `from_where` finds a query's FROM and WHERE, and `sql` parses those into a
//! [`Statement`]. `evaluate` then has the server compute its constants. `file` and `logged` read the input formats.

pub mod evaluate;
pub mod file;
pub mod from_where;
pub(crate) mod lexer;
pub mod logged;
pub mod reason;
pub mod script;
pub mod sql;
mod statement;

pub use sql::constant::is_number;
pub use sql::list::split_array;
pub use statement::{ColumnRef, Condition, Constant, ConstantForm, Op, Statement, TableRef};
