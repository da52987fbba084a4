//! Property tests on seeded random tables and weights.

mod conditions;
mod file;
mod joins;
mod monotonicity;
mod networks;
mod rules;
mod support;
