//! Models in a backend's memory. The [`cache`] parses a stored [`mod@file`] and makes it a [`bound`] model, which has a
//! [`dictionary`] for each [`mod@column`] and a [`layout`] for each relation that it serves.

pub mod bound;
pub mod cache;
pub mod column;
pub mod current_names;
pub mod dictionary;
pub mod file;
pub mod layout;
pub mod result_cache;
pub mod value_sample;
