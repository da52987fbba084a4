//! Fitting a network's weights to labelled queries and pairs.

mod descent;
mod examples;
mod history;
mod objective;

pub use descent::{Fitted, fit};
pub use examples::{Dataset, Encoded, Example, Examples, PairExample};
pub use history::{Epoch, Loss};
