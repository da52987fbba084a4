//! Estimates the rows of joins. Start at [`estimates`], which has all that the planner hooks call.
//!
//! A set of relations is sized as a tree of learned joins, times a residual for everything else. The [`graph`] holds
//! the tables that have learned joins, and the [`links`] between their keys. [`pairs`] sizes the join of two sets, and
//! [`probes`] the inner scan of a nested loop. A table is the proxy of a subquery that passes its keys on.
//! [`null_tests`], [`self_joins`] and [`correlated`] subqueries are estimated with or without a join model.

pub mod correlated;
mod estimates;
mod graph;
mod inclusion;
mod links;
pub mod null_tests;
mod pairs;
mod probes;
pub mod self_joins;

pub use estimates::JoinEstimates;
pub use graph::SubqueryProxy;
pub use probes::ProbedKey;
