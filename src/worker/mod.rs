//! Refreshes models in the background. As with autovacuum, a [`launcher`] starts a worker for one [`database`] after
//! another, and cancels a worker that blocks anyone.

pub mod database;
pub mod launcher;
