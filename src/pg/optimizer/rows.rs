//! The planner's conventions for row counts.

use pgrx::pg_sys;

/// Rounds to whole rows, and to at least one, as PostgreSQL's function of this name does.
pub fn clamp_row_est(rows: f64) -> f64 {
    if rows.is_nan() {
        1.0
    } else {
        rows.round_ties_even().clamp(1.0, 1e100)
    }
}

/// Returns what the planner divides a partial path's rows by, as `get_parallel_divisor` computes it.
pub fn parallel_divisor(workers: i32) -> f64 {
    let workers = f64::from(workers);
    // SAFETY: settings change only on this thread.
    match unsafe { pg_sys::parallel_leader_participation } {
        true => workers + (1.0 - 0.3 * workers).max(0.0),
        false => workers,
    }
}
