//! Tests against real servers, a module per risk. They share one binary so that linking happens once.

mod bench;
mod harness;
mod install;
mod trainer_connection;
mod trainer_label;
mod trainer_rights;
mod trainer_shell;
mod trainer_train;
mod trainer_tune;
mod trainer_workloads;
mod training_options;
