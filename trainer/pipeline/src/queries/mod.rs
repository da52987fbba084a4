//! Training and scoring queries, whose filters are sets of ranks: generating them, and converting from and to SQL.

mod bind;
mod filters;
mod generate;
mod names;
mod render;
mod select;

pub use generate::Generator;
pub use select::{Pair, Scan, Select};
