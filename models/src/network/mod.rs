//! The networks. Each is defined in candle, which trains it, and has a plain twin for the planner
//! that the tests hold to candle's output.

pub mod classic;
pub mod join;
mod layers;
pub mod monotone;
mod rising_sets;
mod weights;

use candle_core::Tensor;
pub use rising_sets::Element;
use serde::{Deserialize, Serialize};
pub use weights::{Array, Weights};

use crate::{Invalid, limits, require};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Architecture {
    Monotone,
    Classic,
}

/// A network as a model keeps it.
#[derive(Clone, Debug, PartialEq)]
pub struct Trained {
    pub architecture: Architecture,
    pub hidden: usize,
    pub weights: Weights,
}

impl Trained {
    pub(crate) fn check_size(&self) -> Result<(), Invalid> {
        require(
            (1..=limits::HIDDEN).contains(&self.hidden),
            "the number of hidden units is out of range",
        )
    }
}

/// A network in candle.
pub trait Network: Sync {
    type Input: Send + Sync;

    /// The natural logarithm of each input's rows, before any bounds.
    fn log_rows(&self, inputs: &[&Self::Input]) -> candle_core::Result<Tensor>;

    fn log_rows_of(&self, inputs: &[Self::Input]) -> candle_core::Result<Vec<f32>> {
        let mut logs: Vec<f32> = Vec::with_capacity(inputs.len());
        for batch in inputs.chunks(1024) {
            logs.extend(
                self.log_rows(&batch.iter().collect::<Vec<_>>())?
                    .to_vec1::<f32>()?,
            );
        }
        Ok(logs)
    }
}

/// The sizes that fix a network's shape.
pub trait Config: Sync {
    type Network: Network;

    /// Every weight's name, shape and starting values.
    fn layout(&self) -> Vec<weights::Spec>;

    fn build(&self, weights: candle_nn::VarBuilder<'_>) -> candle_core::Result<Self::Network>;
}
