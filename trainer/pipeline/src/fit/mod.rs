//! Fitting a network's weights to labelled queries and pairs.

mod descent;
mod examples;
mod history;
mod objective;

pub use descent::{Fitted, QUERIES_PER_SPLIT, fit};
pub use examples::{Dataset, Encoded, Example, Examples, PairExample};
pub use history::{Epoch, Loss};
