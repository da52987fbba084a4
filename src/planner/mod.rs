//! Putting the learned rows into the planner's structures.
//!
//! PostgreSQL has no hook for selectivity. So once it has sized a query's tables, and before it
//! costs a path that depends on the sizes, we replace their rows; and a join's, as it is first built.
//!
//! Start at [`hooks`], which lists the steps in the order in which a query meets them.

pub mod directions;
mod distinct;
mod generic;
mod hints;
pub mod hooks;
mod joins;
mod leads;
pub mod level;
mod opaque;
mod origins;
mod paths;
mod sizes;
pub mod table;
mod upper;
mod walks;
