pub mod call;
pub mod call_filter;
pub mod grant;
pub mod spi;
pub mod support;
