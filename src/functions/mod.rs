//! The SQL functions, by subject. `sql/monom--*.sql` declares their arguments and results, and `src/entry_points.rs`
//! maps each C symbol to its Rust function.

pub mod advice;
pub mod common;
pub mod control;
pub mod reports;
pub mod storage;
pub mod training;
