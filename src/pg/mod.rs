//! Safe wrappers around PostgreSQL. All of the extension's raw pointers and `unsafe` code are here, and no policy:
//! hooks and workers are handed their callbacks by the modules above. Everything runs on the backend's own thread.
//!
//! The folders, from the lowest layer up:
//!
//! - [`base`]: errors, memory contexts, lists, text and varlenas
//! - [`os`]: clocks, mapped files and threads
//! - [`backend`]: settings, transactions, privileges, locks, shared memory and background workers
//! - [`catalog`]: relations, types, functions and values
//! - [`nodes`]: expression trees and parsing
//! - [`access`]: reading tables without SQL
//! - [`optimizer`]: the planner's structures and hooks
//! - [`statement`]: queries, finished plans, the executor's hooks and EXPLAIN
//! - [`fmgr`]: monom's SQL functions, and running SQL
//!
//! **Lifetimes.** A wrapper such as `Root<'p>` or `Expr<'p>` is a `Copy` pointer whose lifetime is that of its memory
//! context. Wrappers are lent to a hook or a closure, and new nodes go into a [`base::MemoryContext`] with the same
//! lifetime, so safe code cannot keep a node after it is freed. The compiler does not check the SQL type of a datum: a
//! wrapper that needs a certain type says so.
//!
//! **Errors.** A PostgreSQL error unwinds as a panic, so destructors run, and [`base::error_boundary`] rethrows it
//! unchanged. In a planner hook, a failure of our own is logged and PostgreSQL's estimate is kept. To recover from an
//! error, use [`backend::fallible`] for read-only work, or [`backend::subtransaction`] in a command.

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
