//! The SQL functions that move stored models in and out of the database, and those that keep them in step with DDL.

pub mod dump;
pub mod remove;
pub mod transfer;
pub mod triggers;
