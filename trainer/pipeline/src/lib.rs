//! monom's training pipeline: scan, summarise, generate, label, fit, score.
//!
//! Internal to monom: this interface may change in any release.

pub mod catalog;
pub mod comparable;
pub mod context;
pub mod database;
pub mod error;
pub mod fit;
pub mod fold;
pub mod grouped;
pub mod joins;
pub mod label;
pub mod loss;
pub mod options;
mod progress;
pub mod queries;
pub mod record;
mod room;
pub mod scan;
pub mod scope;
pub mod score;
mod scratch;
mod summarise;
pub mod train;
pub mod workload;
