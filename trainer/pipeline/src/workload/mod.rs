//! The queries that users bring, and the files that hold them.
//!
//! Text is cut into statements (`script`), and a query's FROM and WHERE are found (`outline`) and
//! read into plain data (`sql`). The server then gives each constant its value (`evaluate`).

mod condition;
mod constant;
mod conversion;
mod dialect;
pub mod evaluate;
pub mod file;
pub mod lexer;
mod list;
pub mod logged;
pub mod operand;
pub mod outline;
pub mod reason;
pub mod script;
pub mod sql;
mod statement;
mod type_name;
mod write;

pub use constant::is_number;
pub use statement::{ColumnRef, Condition, Constant, Form, Op, Statement, TableRef};
