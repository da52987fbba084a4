//! Training from SQL: its options, workloads, bad input, scale, locks and threads.

mod bad_input;
mod kept_models;
mod lock_conflicts;
mod options;
mod progress;
mod scale;
mod size_budget;
mod threads;
mod workloads;
