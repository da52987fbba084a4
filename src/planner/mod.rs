//! The planner hooks, which write learned rows and costs into PostgreSQL's structures.
//!
//! PostgreSQL has no hook for selectivity. So we replace the rows of a query's tables after it has sized them, and
//! before it costs a path that depends on them. A join's rows are replaced when the join is first built.
//!
//! Start at [`hooks`], which lists the steps in the order in which a query meets them. A query's rows come from
//! [`skipping`], [`table`], [`sizes`], [`paths`], [`joins`] and [`upper`], in that order, and [`query_level`] holds the
//! state between steps. A first reading can skip the rest.
//!
//! A model *serves* a table if it may estimate it. A table, clause or join is *learned* if a model estimates it.

mod corrections;
mod costs;
mod distinct;
mod groups;
mod having;
mod hints;
pub mod hooks;
mod joins;
mod key_lookup;
mod origins;
pub mod overrides;
mod paths;
pub mod query_level;
mod sizes;
mod skipping;
mod subquery_filters;
mod table;
mod upper;
