//! Tables that change after training: estimates for their current rows, staleness and refreshes.

mod current_rows;
mod incremental;
mod staleness;
