//! The traits that every network implements, so that one training loop serves them all.

use candle_core::Tensor;

/// The batch size in candle when no gradient is needed.
const INFERENCE_BATCH: usize = 1024;

/// A network in candle.
pub trait Network: Sync {
    type Input: Send + Sync;

    /// Returns the natural logarithm of each input's rows, before any bounds.
    fn log_rows(&self, inputs: &[&Self::Input]) -> candle_core::Result<Tensor>;

    /// Computes [`Self::log_rows`] for any number of inputs, as plain numbers.
    fn log_rows_of(&self, inputs: &[Self::Input]) -> candle_core::Result<Vec<f32>> {
        let mut logs = Vec::with_capacity(inputs.len());
        for batch in inputs.chunks(INFERENCE_BATCH) {
            let batch: Vec<_> = batch.iter().collect();
            logs.extend(self.log_rows(&batch)?.to_vec1::<f32>()?);
        }
        Ok(logs)
    }
}

/// The sizes that determine a network's layout.
pub trait Config: Sync {
    type Network: Network;

    /// Every weight's name, shape and starting values.
    fn layout(&self) -> Vec<Spec>;

    /// Builds the network from weights that follow [`Self::layout`].
    fn build(&self, weights: candle_nn::VarBuilder<'_>) -> candle_core::Result<Self::Network>;
}

/// The name and shape of one weight array, which is initialised uniformly within `centre` ± `spread`.
pub struct Spec {
    pub(super) name: String,
    pub(super) shape: Vec<usize>,
    pub(super) centre: f32,
    pub(super) spread: f32,
}

impl Spec {
    pub(super) fn new(name: &str, shape: &[usize], centre: f32, spread: f32) -> Self {
        Self {
            name: name.to_owned(),
            shape: shape.to_vec(),
            centre,
            spread,
        }
    }
}
