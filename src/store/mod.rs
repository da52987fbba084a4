//! Models in the database and in each backend's memory, and how fresh they are.
//!
//! A row of [`tables`] holds a model's [`file`], which connections share as [`copies`], and its
//! [`binding`] to a table. The [`cache`] makes these into a [`bound`] model, whose [`column`]s have a [`dictionary`] each and a [`layout`] in
//! every relation that it serves. [`write`] changes the rows.

pub mod markers;
pub mod model;
pub mod persist;
pub mod write;
