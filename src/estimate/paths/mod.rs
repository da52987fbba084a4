//! Estimates that the costs of a table's paths depend on: the selectivity of [`index_quals`], how far an
//! [`ordered_scan`] must read to find its matches, and the [`row_range`] of a generic plan.

pub mod index_quals;
pub mod ordered_scan;
pub mod row_range;
mod scan_order;
