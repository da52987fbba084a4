//! How a table has changed since its model was trained, and the one estimator for its new rows.
//!
//! [`change`] says how much has changed. [`sampling`] decides when to take a [`page_sample`], or to use the
//! [`shared_sample`] of another backend. Start reading at
//! [`new_rows`]: it builds each filtered column's [`new_values`], sums over their [`cases`], and clamps the
//! result to the [`interval`] that the sample allows. `histogram`, `cases` and `interval` are plain arithmetic.

mod cases;
pub mod change;
mod histogram;
pub mod interval;
pub mod new_rows;
mod new_values;
pub mod page_sample;
pub mod sampling;
mod shared_sample;
mod trained_column;
