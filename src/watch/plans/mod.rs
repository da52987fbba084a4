//! What watching reads from a finished plan, and what it attaches to one.

pub mod difference;
pub mod fingerprint;
pub mod info;
pub mod one_line;
