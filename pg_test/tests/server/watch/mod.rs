//! Watching statements as they run: `monom_queries`, advice, the measured choice and corrections.

mod advice;
mod choice;
mod corrections;
mod monom_queries;
mod query_text;
mod refresh_workload;
mod slower_plans;
