//! Building a table's summary: clusters from the drawn rows, then every row's place in them.

mod bins;
mod budget;
mod cluster;
mod grown;
mod points;
mod split;
mod summariser;
mod tally;

pub use bins::Bins;
pub use cluster::{Clusters, renumber_occupied};
pub use grown::Grown;
pub use points::Points;
pub use summariser::{ClusteredSummary, Summariser};
