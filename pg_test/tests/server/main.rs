//! Tests against real servers, a module per risk. They share one binary so that linking happens once.

mod bad_input;
mod bench;
mod change;
mod differential;
mod estimates;
mod expressions;
mod harness;
mod install;
mod loosening;
mod predicates;
mod relations;
mod trainer_connection;
mod trainer_label;
mod trainer_rights;
mod trainer_shell;
mod trainer_train;
mod trainer_tune;
mod trainer_workloads;
mod training_options;
mod types;
