//! Models in the database ([`persist`], changed through [`mod@write`]) and in each backend's memory ([`model`]).
//! Start at [`model::cache`], which turns a stored row into a model that the planner can use.

pub mod access;
pub mod journal;
pub mod model;
pub mod persist;
pub mod write;
