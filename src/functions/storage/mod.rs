pub mod dump;
pub mod marker;
pub mod remove;
pub mod transfer;
pub mod triggers;
