//! The networks. Each is defined in candle, which trains it, and has a plain twin for the planner
//! that the tests hold to candle's output.

pub mod classic;
mod classic_scan;
mod definition;
pub mod join;
mod layers;
pub mod monotone;
mod rising_sets;
mod trained;
mod weights;

pub use definition::{Config, Network};
pub use rising_sets::Element;
pub use trained::{Architecture, TrainedNetwork};
pub use weights::{Array, Weights};
