//! Queries, table summaries, networks and the model file. No PostgreSQL and no I/O: values arrive
//! as ranks, because only the server can compare them.
//!
//! Internal to monom: this interface may change in any release.

#![forbid(unsafe_code)]

pub mod file;
pub mod join;
mod kernels;
pub mod limits;
pub mod network;
pub mod query;
mod shared;
pub mod summary;
pub mod table;

/// Why some data cannot be part of a model.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub String);

fn require(holds: bool, otherwise: &str) -> Result<(), Invalid> {
    if holds {
        Ok(())
    } else {
        Err(Invalid(otherwise.to_owned()))
    }
}
