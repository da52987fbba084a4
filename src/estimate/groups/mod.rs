pub mod count;
pub mod key;
