//! Putting the learned rows into the planner's structures.
//!
//! PostgreSQL has no hook for selectivity. So once it has sized a query's tables, and before it
//! costs a path that depends on the sizes, we replace their rows; and a join's, as it is first built.
//!
//! Start at [`hooks`], which lists the steps in the order in which a query meets them.

pub mod corrections;
mod distinct;
pub mod generic_plan;
mod hints;
pub mod hooks;
mod joins;
mod origins;
pub mod overrides;
mod paths;
pub mod query_level;
mod sizes;
pub mod startup_costs;
pub mod startup_fractions;
pub mod table;
mod upper;
