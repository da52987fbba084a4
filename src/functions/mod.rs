//! The SQL functions. `sql/monom--*.sql` declares their arguments and results.

pub mod advice;
pub mod common;
pub mod reports;
pub mod storage;
pub mod training;
