//! Training from SQL: its options, workloads, bad input, scale, locks and threads.

mod bad_input;
mod lock_conflicts;
mod options;
mod scale;
mod size_budget;
mod threads;
mod workloads;
