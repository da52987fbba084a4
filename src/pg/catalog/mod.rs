pub mod btree;
pub mod distinct;
pub mod function;
pub mod input;
pub mod length;
pub mod measure;
pub mod owned_values;
mod relations;
pub mod types;
pub mod value;

pub use self::relations::*;

pub use self::btree::{BtreeOrder, Comparison};
pub use self::distinct::StatsOverride;
pub use self::measure::{Measure, Scale};
pub use self::owned_values::OwnedValues;
pub use self::value::{Comparator, Value};
