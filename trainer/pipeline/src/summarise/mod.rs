//! Building a table's summary: clusters are fitted to the drawn rows, and then every row is counted into its cluster's
//! histograms.

mod bins;
mod budget;
mod cluster;
mod counter;
mod grown;
mod kept;
mod points;
mod split;
mod summariser;

pub use bins::Bins;
pub use cluster::{Clusters, drop_empty_clusters};
pub use grown::GrownSummary;
pub use points::Points;
pub use summariser::{ClusteredSummary, Summariser};
