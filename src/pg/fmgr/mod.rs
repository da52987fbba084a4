//! Calls between SQL and Rust. [`call`] is how SQL calls monom, and [`spi`] is how monom runs SQL.

pub mod call;
pub mod call_filter;
pub mod grant;
pub mod spi;
pub mod support;

pub use self::call::{Call, Reply};
pub use self::call_filter::Allowed;
pub use self::spi::{Parameter, Spi};
