//! Trains and refreshes models in the background. As with autovacuum, a [`launcher`] starts a worker for one database
//! after another, within their [`time_share`], and cancels a worker that blocks anyone. The worker's [`round`] runs each
//! [`job`] that is due: [`advised`] trainings, refreshes, and the [`expiry`] of its own unused models.

mod advised;
mod expiry;
mod job;
pub mod launcher;
pub mod round;
mod time_share;
