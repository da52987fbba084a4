//! Estimates the groups of GROUP BY, DISTINCT and window partitions. Start at [`count`].

pub mod aggregate;
pub mod count;
pub mod key;
pub mod sums;
