//! Watching statements as they run, where the library is preloaded.
//!
//! Start at [`hooks`]. Each of the [`statements`] in shared memory has a [`history`], which the [`stat_file`] keeps
//! over a restart. From its executions, the [`guard`] decides whose estimates it gets, and [`corrections`] are learned
//! for relations that no model estimates. Its [`summary`] says what could be trained for it.

mod bucket;
mod corrections;
mod execution;
pub mod guard;
pub mod history;
pub mod hooks;
mod key;
mod model_versions;
mod plan_fingerprint;
mod plan_info;
mod query_text;
pub mod reasons;
mod ring;
mod row_counts;
mod stat_file;
pub mod statements;
pub mod summarise;
pub mod summary;
