pub mod change;
pub mod mixture;
pub mod new_rows;
pub mod new_values;
pub mod page_sample;
pub mod sample_limits;
pub mod sampling;
