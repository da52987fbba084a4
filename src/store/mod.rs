//! Models in the database and in each backend's memory, and how fresh they are.
//!
//! A row of [`tables`] holds a model's [`file`], which connections share as [`copies`], and its
//! [`binding`] to a table. The [`cache`] makes these into a [`bound`] model, whose [`column`]s have a [`dictionary`] each and a [`layout`] in
//! every relation that it serves. [`write`] changes the rows.

pub mod binding;
pub mod bound;
pub mod cache;
pub mod change;
pub mod column;
pub mod copies;
pub mod dictionary;
pub mod file;
pub mod join_sets;
pub mod layout;
pub mod markers;
pub mod mixture;
pub mod new_values;
pub mod page_sample;
pub mod present_names;
pub mod present_rows;
pub mod remembered;
pub mod tables;
pub mod trials;
pub mod write;
