//! Training inside the server. [`train`] has the SQL functions and [`refresh`] renews stale models. Both start a
//! [`run`], unless a [`single_table_refresh`] is enough. A refresh also learns from the [`watched_workload`].

pub mod expected_time;
pub mod expression;
pub mod keeping;
pub mod refresh;
mod results;
pub mod run;
mod single_table_refresh;
pub mod train;
mod watched_workload;
