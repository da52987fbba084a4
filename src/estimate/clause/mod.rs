//! Reduces a scan's clauses to conditions on a model's columns. Start at [`reader`].
//!
//! A [`comparison`] of a learned column with a constant becomes a condition directly. Any other clause that passes the
//! [`allow_list`] is run by an [`evaluator`]: on one column's dictionary if that is complete, and otherwise
//! [`on_value_sample`] and [`on_new_rows`]. An equality with an unknown value is averaged by [`param_equality`].
//! A clause of a row security policy first gets its [`policy_values`].

pub mod allow_list;
mod columns;
mod comparison;
pub mod constants;
pub mod evaluator;
mod json_operators;
mod like;
pub mod logic;
pub mod on_new_rows;
pub mod on_value_sample;
pub mod param_equality;
pub mod policy_values;
pub mod reader;
