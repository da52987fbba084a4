//! Clauses and relations in, rows out. Nothing here changes the planner's structures.
//!
//! Start at [`scan`], which estimates one table: [`serving`] finds the table's model, [`clause`] reduces its clauses to
//! conditions on the model's columns, and [`partition`] does the same for a partition's bounds. [`paths`], [`joins`]
//! and [`groups`] build on that estimate. Whatever a model cannot estimate keeps PostgreSQL's, with a [`fallback`].

pub mod budget;
pub mod clause;
pub mod fallback;
pub mod groups;
pub mod joins;
pub mod partition;
pub mod paths;
pub mod scan;
pub mod serving;
pub mod table_size;
