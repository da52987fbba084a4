//! Watching statements as they run, where the library is preloaded.
//!
//! Start at [`hooks`]. Each of the [`statements`] in shared memory has a [`history`], which the [`stat_file`] keeps
//! over a restart. Its measured times make the [`choice`] of how it is planned, which [`planning`] carries out, and
//! [`corrections`] are learned from the rows that its plans really had. Its [`summary`] says what could be trained for it.

mod bucket;
pub mod choice;
pub mod corrections;
mod execution;
pub mod history;
pub mod hooks;
mod key;
pub mod model_versions;
mod planned;
mod planning;
mod plans;
mod query_text;
mod quick_calls;
pub mod reasons;
mod row_counts;
pub mod stat_file;
pub mod statements;
pub mod summarise;
pub mod summary;
