//! Watching statements as they run: `monom_queries`, advice, the measured choice, corrections and pins.

mod advice;
mod choice;
mod control;
mod corrections;
mod monom_queries;
mod query_text;
mod refresh_workload;
mod slower_plans;
