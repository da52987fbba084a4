//! Random tables, clauses and models. The benchmarks and the fuzzer include this module too, and
//! nothing outside it builds a model.

// The tests, the benchmarks and the fuzzer each use only part of this module.
#![allow(dead_code)]

pub mod clause;
pub mod damage;
mod random;
pub mod schema;
pub mod soundness;
pub mod table;

#[allow(unused_imports)]
pub use random::{Random, noise, pick, seeded, seeds, weights};
