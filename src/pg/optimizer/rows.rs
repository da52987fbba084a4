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

/// Returns the least that the planner charges for this many rows.
pub fn cost_of_returning(rows: f64) -> f64 {
    // SAFETY: settings change only on this thread.
    rows * unsafe { pg_sys::cpu_tuple_cost }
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

#[cfg(test)]
mod tests {
    use super::clamp_row_est;

    #[test]
    fn rows_are_rounded_half_to_even() {
        assert_eq!([1.5, 2.5, 2.6].map(clamp_row_est), [2.0, 2.0, 3.0]);
    }

    #[test]
    fn rows_are_finite_and_at_least_one() {
        assert_eq!([-1.0, 0.0, 0.4, f64::NAN].map(clamp_row_est), [1.0; 4]);
        assert_eq!(clamp_row_est(f64::INFINITY), 1e100);
    }
}
