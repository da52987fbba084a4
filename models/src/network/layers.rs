//! Building blocks that the networks share, in candle and in plain Rust.
//!
//! A monotone layer has positive weights, stored as logarithms. The first half of its units use ReLU and the rest its
//! mirror image, -relu(-x): with ReLU alone it could only learn convex functions.

use candle_core::{Device, Result, Tensor};

use super::weights::Weights;

/// Stored logarithms are clamped to plus or minus this, so that any weights give finite results.
const LOG_LIMIT: f32 = 12.0;

/// Converts stored logarithms to positive weights.
pub fn positive(logarithms: &Tensor) -> Result<Tensor> {
    logarithms.clamp(-LOG_LIMIT, LOG_LIMIT)?.exp()
}

pub fn positive_value(logarithm: f32) -> f32 {
    logarithm.clamp(-LOG_LIMIT, LOG_LIMIT).exp()
}

pub fn positive_values(weights: &Weights, name: &str) -> Vec<f32> {
    let logarithms = weights.get(name).iter();
    logarithms.copied().map(positive_value).collect()
}

/// Returns a row with 1 for each ReLU unit and -1 for each mirrored unit.
pub fn signs(hidden: usize, device: &Device) -> Result<Tensor> {
    let signs = (0..hidden).map(|unit| if unit < hidden / 2 { 1f32 } else { -1f32 });
    Tensor::from_iter(signs, device)?.unsqueeze(0)
}

/// Applies ReLU to the first half of the units, and its mirror image to the rest.
pub fn activate_values(units: &mut [f32]) {
    let (plain, mirrored) = units.split_at_mut(units.len() / 2);
    plain.iter_mut().for_each(|unit| *unit = unit.max(0.0));
    mirrored.iter_mut().for_each(|unit| *unit = unit.min(0.0));
}

/// Applies a monotone layer, but leaves the mirrored units negated; [`after_signs`] undoes that in the next layer. The
/// signs are applied to the weights because they are smaller than the batch.
pub fn signed_layer(inputs: &Tensor, weights: &Tensor, signs: &Tensor) -> Result<Tensor> {
    inputs.matmul(&weights.broadcast_mul(signs)?)?.relu()
}

/// Adapts a layer's weights to read the output of [`signed_layer`].
pub fn after_signs(weights: &Tensor, signs: &Tensor) -> Result<Tensor> {
    weights.broadcast_mul(&signs.t()?)
}

/// The elements of a batch of sets, each a row of numbers, with the set that owns it.
pub struct Elements {
    width: usize,
    values: Vec<f32>,
    owners: Vec<u32>,
}

impl Elements {
    pub fn new(width: usize) -> Self {
        Self {
            width,
            values: Vec::new(),
            owners: Vec::new(),
        }
    }

    /// Adds an element of zeros to set `owner`, and returns it for the caller to fill.
    pub fn push(&mut self, owner: usize) -> &mut [f32] {
        self.owners.push(owner as u32);
        self.values.resize(self.owners.len() * self.width, 0.0);
        &mut self.values[(self.owners.len() - 1) * self.width..]
    }

    pub fn rows(&self) -> impl Iterator<Item = &[f32]> {
        self.values.chunks_exact(self.width)
    }

    /// Passes the elements through `module`, which has `hidden` outputs, and sums by set. An empty set yields zeros.
    pub fn pool(
        self,
        sets: usize,
        hidden: usize,
        device: &Device,
        module: impl FnOnce(&Tensor) -> Result<Tensor>,
    ) -> Result<Tensor> {
        let zeros = Tensor::zeros((sets, hidden), candle_core::DType::F32, device)?;
        let elements = self.owners.len();
        if elements == 0 {
            return Ok(zeros);
        }
        let inputs = Tensor::from_vec(self.values, (elements, self.width), device)?;
        let owners = Tensor::from_vec(self.owners, elements, device)?;
        zeros.index_add(&owners, &module(&inputs)?, 0)
    }
}

/// Builds a matrix with one `row` for each input.
pub fn matrix<I, R: IntoIterator<Item = f32>>(
    inputs: &[I],
    device: &Device,
    row: impl Fn(&I) -> R,
) -> Result<Tensor> {
    let values: Vec<f32> = inputs.iter().flat_map(row).collect();
    let width = values.len() / inputs.len();
    Tensor::from_vec(values, (inputs.len(), width), device)
}
