//! monom's training pipeline, shared by the extension and `monom-trainer`. Start at [`train::train`].
//!
//! [`scan`] reads a table as ranks, `summarise` builds its clusters and sample, [`queries`] generates a workload,
//! [`label`] counts each query's true rows, [`fit`] trains the network, and [`score`] measures it on held-out queries.
//!
//! Internal to monom: this interface may change in any release.

pub mod catalog;
pub mod comparable;
pub mod context;
pub mod database;
pub mod device;
pub mod effort;
pub mod error;
pub mod estimate;
pub mod fit;
pub mod grouped;
pub mod incremental;
pub mod joins;
pub mod label;
pub mod long_statement;
pub mod loss;
pub mod options;
pub mod progress;
pub mod queries;
pub mod record;
pub mod scan;
pub mod scope;
pub mod score;
mod scratch;
mod size_budget;
mod summarise;
pub mod train;
pub mod workload;
