//! The SQL functions and views that only report: on [`models`], their accuracy, plans and watched [`queries`].

pub mod explain;
#[cfg(feature = "pg18")]
pub mod explain_option;
pub mod models;
pub mod queries;
pub mod score;
