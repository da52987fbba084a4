//! Bringing one table's model up to date without reading what it already knows.
//!
//! An [`Extent`] says which rows were appended, [`append`] folds them into the model, and [`carry`]
//! fits the table's joins to its new model.

mod append;
mod carry;
mod extent;
mod learned;

pub use append::{Folded, append};
pub use carry::carry;
pub use extent::Extent;
