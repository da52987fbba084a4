//! The planner's inner loops, compiled for each vector width and chosen at run time.
//!
//! Every sum runs in one fixed order and nothing is fused, so each result rises with its inputs
//! in floating point too, and is the same on every processor.

mod bfloat16;
mod floats;
mod shares;

pub use bfloat16::{HALF_LANES, dot_half_rows, narrow, sum_weighted_half_rows, widen};
pub use floats::{add_weighted_rows, dot, ln, multiply};
pub use shares::{Between, FULL_BITS, add_shares, multiply_by_shares};
