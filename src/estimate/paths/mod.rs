pub mod index_quals;
pub mod ordered_scan;
pub mod row_range;
