//! Learning joins: which keys are joined, their values, and the counts that a join model keeps.

pub(crate) mod buckets;
mod graph;
mod keys;
mod named;
mod resolve;

pub use graph::Graph;
pub use keys::{Keys, NULL_VALUE};
pub use named::{Join, Side, connected_sets};
pub use resolve::{foreign_keys, resolve};
