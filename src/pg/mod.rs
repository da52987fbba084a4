//! Safe wrappers around PostgreSQL. The extension's raw pointers and `unsafe` code stay in here.
//!
//! Nothing here knows the modules above it; the hooks and the workers are handed their callbacks.
//! A PostgreSQL error unwinds as a panic, so that destructors run, and [`guard`] raises it again
//! unchanged. Everything runs on the backend's own thread.

pub mod activity;
pub mod analysis;
pub mod arguments;
pub mod background;
pub mod call;
pub mod candidate;
pub mod catalog;
pub mod counted;
pub mod datum;
pub mod deparse;
pub mod distinct;
#[cfg(feature = "pg18")]
pub mod explain_option;
pub mod expr;
pub mod fallible;
pub mod finished_plan;
pub mod formula;
pub mod function;
pub mod function_calls;
pub mod give_way;
pub mod grant;
pub mod guard;
pub mod heap;
pub mod hooks;
pub mod input;
pub mod invalidation;
pub mod join;
pub mod json;
mod key_lookup;
pub mod length;
mod list;
pub mod locks;
pub mod mapping;
pub mod measure;
pub mod memory;
pub mod names;
pub mod node;
pub mod observer;
pub mod operation;
pub mod order;
pub mod owned_values;
mod parameter;
pub mod parse;
pub mod partition;
pub mod path;
pub mod plan;
pub mod plan_cache;
pub mod process_wide;
pub mod query;
pub mod rel;
pub mod relation;
pub mod report;
pub mod rights;
pub mod role_settings;
pub mod root;
mod row_comparison;
pub mod run;
pub mod session;
pub mod shared;
pub mod spi;
pub mod statement_hooks;
pub mod statistics;
mod stopwatch;
pub mod store_row;
mod subpaths;
pub mod subplans;
pub mod subquery;
pub mod subtransaction;
pub mod support;
pub mod text;
pub mod threads;
mod toast;
pub mod transaction;
pub mod type_locks;
pub mod types;
mod unbound;
pub mod upper;
pub mod usage;
mod varlena;

pub use pgrx::pg_sys::Oid;
