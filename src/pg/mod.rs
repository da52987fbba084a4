//! Safe wrappers around PostgreSQL. The extension's raw pointers and `unsafe` code stay in here.
//!
//! Nothing here knows the modules above it; the hooks and the workers are handed their callbacks.
//! A PostgreSQL error unwinds as a panic, so that destructors run, and [`guard`] raises it again
//! unchanged. Everything runs on the backend's own thread.

pub mod access;
pub mod backend;
pub mod base;
pub mod catalog;
pub mod fmgr;
pub mod nodes;
pub mod optimizer;
pub mod os;
pub mod statement;

pub use pgrx::pg_sys::Oid;
