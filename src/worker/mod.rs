//! Retraining in the background. As with autovacuum, a [`launcher`] starts a worker to [`visit`] one
//! database after another, and makes it give way to whoever it holds up.

pub mod database;
pub mod launcher;
