//! Tests against real servers, in a folder for each subject. All share one binary, so that linking happens once.

mod drift;
mod estimates;
mod harness;
mod planner;
mod release;
mod safety;
mod security;
mod store;
mod support;
mod trainer;
mod training;
mod watch;
mod worker;
