//! Clauses and relations in, rows out. Nothing here changes the planner's structures.
//!
//! A table's way reads forwards: [`serving`] finds its model, [`clause`] reads its clauses and
//! [`bounds`] those of its partition, and [`scan`] asks the model and adds the [`new_rows`].
//! [`index`], [`joins`], [`groups`], [`walk`] and [`spread`] build on a scan's estimate.

pub mod average;
mod bounds;
mod clause;
mod constants;
pub mod group_key;
pub mod groups;
pub mod index;
pub mod joins;
pub mod left_out;
mod like;
mod links;
mod new_rows;
mod partition_key;
pub mod scan;
pub mod serving;
pub mod spread;
pub mod walk;
