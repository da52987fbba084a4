//! Watching statements as they run, where the library is preloaded.
//!
//! Start at [`hooks`]. Each statement shape has a [`record`] among the [`shapes`] in shared memory,
//! which are [`saved`] over a restart. From its runs the [`guard`] decides whose estimates it gets, and
//! [`factors`] are learned for sizes that no model sees. Its [`outline`] says what could be trained.

pub mod corrections;
pub mod execution;
pub mod guard;
#[cfg(test)]
mod guard_tests;
pub mod history;
pub mod hooks;
pub mod model_versions;
pub mod plan_info;
pub mod reasons;
pub mod ring;
pub mod stat_file;
pub mod statements;
pub mod summarise;
pub mod summary;
