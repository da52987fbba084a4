//! What exists only for older releases: their stored formats, their SQL functions and their update scripts.

pub mod advice_0_2;
pub mod rebind_0_2;
pub mod summary_0_2;
