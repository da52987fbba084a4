//! Queries in ranks: generating them, and translating them from and to SQL.

mod bind;
mod filters;
mod generate;
mod names;
mod render;
mod select;

pub use generate::Generator;
pub use select::{Pair, Scan, Select};
