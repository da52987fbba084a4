//! Learning joins: which keys are joined, their values, and the counts that a join model keeps.

mod buckets;
mod classes;
mod counts;
mod graph;
mod key;
mod keys;
mod named;
mod numbering;
mod resolve;
mod synopses;
mod walks;

pub(crate) use counts::schema;
pub(crate) use graph::Graph;
pub use graph::check;
pub(crate) use key::Key;
pub use keys::Keys;
pub use named::{Join, Side, connected_sets};
pub(crate) use numbering::NULL_VALUE;
pub use resolve::{foreign_keys, resolve};
pub(crate) use walks::{Visit, Walk, Walks};
