//! The queries that users bring, as plain data, and the files that hold them.

mod condition;
mod dialect;
pub mod file;
mod operand;
pub mod sql;
pub mod statement;

pub use statement::{ColumnRef, Condition, Op, Statement, TableRef};
