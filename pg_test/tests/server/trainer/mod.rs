//! The `monom-trainer` command.

mod connection;
mod encoding;
mod label;
mod pgbouncer;
mod privileges;
mod report;
mod score;
mod train;
mod tune;
mod workload_files;
