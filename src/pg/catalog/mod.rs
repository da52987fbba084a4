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
