//! monom: learned, monotone row estimates for the PostgreSQL planner.
//!
//! Each module uses only those below it:
//!
//! - [`functions`] and [`worker`]: what SQL and the postmaster call
//! - [`compat`]: what exists only for released behaviour: markers, old signatures and old formats
//! - [`watch`]: the executor hooks: each statement's history, the measured choice of its plan, and corrections
//! - [`planner`]: the planner hooks, which write rows and costs into PostgreSQL's structures
//! - [`estimate`]: clauses and relations in, rows out
//! - [`drift`]: how a table has changed since training, and the estimate of its new rows
//! - [`store`]: models in the database and in each backend's memory
//! - [`settings`]: the `monom.*` settings
//! - [`pg`]: safe wrappers around PostgreSQL, with no policy; the only unsafe code
//!
//! Below them all are two crates that know nothing of the server: `monom_pipeline` trains what `monom_models` defines.
//!
//! A backend gets the library from `shared_preload_libraries`, or else when the planner meets a table's
//! [marker](compat::markers). `entry_points` then installs the hooks. To follow a query, start at [`planner::hooks`].

// Unit tests run without a server. Leaving the entry points out lets the linker drop all that calls PostgreSQL, so a
// test that reaches such code fails to link.
#![cfg_attr(test, allow(dead_code, unused_imports, unused_macros))]
#![deny(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod compat;
mod drift;
#[cfg(not(test))]
#[allow(unsafe_code)]
mod entry_points;
mod estimate;
mod functions;
#[allow(unsafe_code)]
mod pg;
mod planner;
mod settings;
mod store;
mod watch;
mod worker;
