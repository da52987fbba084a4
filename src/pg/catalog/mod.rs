//! Catalog lookups, and values of the types that the catalogs define. Start at `relations` and [`Value`].

pub mod btree;
mod comparator;
pub mod distinct;
pub mod function;
pub mod input;
pub mod length;
pub mod measure;
pub mod owned_values;
mod relations;
pub(in crate::pg) mod syscache;
pub mod types;
pub mod value;

pub use self::btree::{BtreeOrder, Comparison};
pub use self::comparator::{Comparator, with_comparator};
pub use self::distinct::StatsOverride;
pub use self::measure::{Measure, Scale};
pub use self::owned_values::OwnedValues;
pub use self::relations::*;

pub use self::value::Value;
