//! monom: learned, monotone row estimates for the PostgreSQL planner.
//!
//! Each module uses only those below it:
//!
//! - [`functions`] and [`worker`]: what SQL and the postmaster call
//! - [`watch`]: the hooks around a statement: what ran, for how long, and with how many rows
//! - [`planner`]: the hooks, which write rows and costs into PostgreSQL's structures
//! - [`estimate`]: clauses and relations in, rows out
//! - [`store`]: models in the database and in memory
//! - [`settings`], and [`pg`]: safe wrappers, and the only unsafe code
//!
//! A connection loads the library when the planner meets a table's marker, which the SQL scripts
//! explain. To follow a query from there, start at [`planner::hooks`].

// Unit tests run without a server. Leaving the entry points out lets the linker drop all that calls PostgreSQL, so a
// test that reaches such code fails to link.
#![cfg_attr(test, allow(dead_code, unused_imports, unused_macros))]

#[deny(unsafe_code)]
mod compat;
#[deny(unsafe_code)]
mod drift;
#[cfg(not(test))]
mod entry_points;
#[deny(unsafe_code)]
mod estimate;
#[deny(unsafe_code)]
mod functions;
mod pg;
#[deny(unsafe_code)]
mod planner;
#[deny(unsafe_code)]
mod settings;
#[deny(unsafe_code)]
mod store;
#[deny(unsafe_code)]
mod watch;
#[deny(unsafe_code)]
mod worker;
