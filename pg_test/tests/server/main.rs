//! Tests against real servers, a module per risk. They share one binary so that linking happens once.

mod harness;
mod install;
