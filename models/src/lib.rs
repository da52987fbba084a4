//! Queries, table summaries, networks and the model file. No PostgreSQL and no I/O: values arrive
//! as ranks, because only the server can compare them.
//!
//! Internal to monom: this interface may change in any release.

#![forbid(unsafe_code)]

mod dependencies;
mod features;
pub mod file;
mod invalid;
pub mod join;
mod kernels;
pub mod limits;
pub mod network;
mod new_rows;
pub mod query;
mod shared;
pub mod summary;
pub mod table;
mod training;

pub use invalid::Invalid;
use invalid::require;
pub use new_rows::NewRows;
pub use shared::Shared;
pub use training::Training;
