//! Training and scoring queries, whose filters are sets of ranks: generating them, and converting from and to SQL.

mod bind;
mod classes;
mod compare;
mod filters;
mod generate;
mod names;
mod render;
mod schema;
mod select;

pub use bind::Locate;
pub use compare::{Half, QueryHash};
pub use generate::Generator;
pub use schema::{LearnedColumn, LearnedSchema};
pub use select::{Pair, Scan, Select, Split};
