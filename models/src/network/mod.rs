//! The networks. Each is defined in candle, which trains it, and has a twin in plain Rust for the planner. Tests check
//! that the twin's output matches candle's.

pub mod classic;
mod classic_scan;
mod definition;
pub mod join;
mod layers;
pub mod monotone;
mod monotone_sets;
mod trained;
mod weights;

pub use definition::{Config, Network};
pub use monotone_sets::Element;
pub use trained::{Architecture, TrainedNetwork};
pub use weights::{Array, Weights};
