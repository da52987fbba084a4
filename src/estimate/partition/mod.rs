pub mod bounds;
pub mod key;
