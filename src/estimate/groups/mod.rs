//! Estimates the groups of GROUP BY, DISTINCT and window partitions. Start at [`count`].

pub mod count;
pub mod key;
