//! What holds for any table and any weights, checked on seeded random ones.

mod conditions;
mod file;
mod joins;
mod monotonicity;
mod networks;
mod rules;
mod support;
