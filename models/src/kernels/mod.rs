//! The planner's inner loops, compiled for each vector width and chosen at run time.
//!
//! Every sum runs in one fixed order with no fused multiply-add, so each result is monotone in its inputs even in
//! floating point, and is the same on every CPU.

mod bfloat16;
mod floats;
mod selectivity;

pub use bfloat16::{BF16_LANES, dot_bf16_rows, from_bf16, sum_weighted_bf16_rows, to_bf16};
pub use floats::{add_weighted_rows, dot, ln, multiply};
pub use selectivity::{Between, FULL_BITS, add_selectivities, multiply_by_selectivities};
