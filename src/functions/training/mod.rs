pub mod expression;
pub mod refresh;
pub mod single_table_refresh;
pub mod train;
pub mod watched_workload;
