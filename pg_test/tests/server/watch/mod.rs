//! Watching statements as they run: `monom_queries`, advice, the guard and corrections.

mod advice;
mod corrections;
mod guard;
mod monom_queries;
mod query_text;
mod refresh_workload;
