//! The `monom-trainer` command.

mod connection;
mod encoding;
mod label;
mod pgbouncer;
mod privileges;
mod report;
mod train;
mod tune;
mod workload_files;
