//! monom's training pipeline. Internal to monom: this interface may change in any release.

pub mod database;
pub mod error;
pub mod workload;
