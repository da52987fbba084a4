//! The SQL functions. `sql/monom--*.sql` declares their arguments and results.

mod access;
pub mod advice;
pub mod dump;
pub mod explain;
pub mod expression;
pub mod inspect;
mod learned_joins;
pub mod marker;
mod observed;
pub mod queries;
mod reading;
pub mod refresh;
pub mod remove;
mod renew;
mod result_row;
pub mod score;
mod status;
mod stored_options;
pub mod train;
pub mod transfer;
pub mod triggers;
