//! The SQL functions and views that only report: on [`models`], their accuracy, plans, watched [`queries`] and the
//! overall [`status`].

pub mod explain;
#[cfg(feature = "pg18")]
pub mod explain_option;
pub mod models;
pub mod queries;
pub mod score;
pub mod status;
