//! Learning joins: which keys are joined, their values, and the counts that a join model keeps.
//!
//! A key is the column or columns of one side of a join. A group is the keys that chains of joins make comparable, so
//! that they share one set of values. A member is one table of a query, and a class is an equivalence class of its
//! keys.

mod buckets;
mod counts;
mod graph;
mod join;
mod key;
mod keys;
mod numbering;
mod random_joins;
mod resolve;
mod synopses;

pub(crate) use counts::build_schema;
pub(crate) use graph::Graph;
pub use graph::check;
pub use join::{Join, Side, connected_sets};
pub(crate) use key::Key;
pub use keys::Keys;
pub(crate) use numbering::NULL_VALUE;
pub(crate) use random_joins::{JoinedRow, RandomJoin, RandomJoins};
pub use resolve::{foreign_keys, resolve};
