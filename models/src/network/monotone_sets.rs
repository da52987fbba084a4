//! The set module and output module that the monotone table and join networks share.
//!
//! An element is a column or a table, with features that are at most zero, and zero when it filters nothing. Its output
//! at zero features, the baseline, is subtracted. So an absent predicate adds exactly nothing, and a present one can
//! only lower the result.

use candle_core::{Result, Tensor};
use candle_nn::VarBuilder;
use smallvec::{SmallVec, smallvec};

use super::definition::Spec;
use super::layers::{self, Elements, positive, positive_values};
use super::weights::Weights;
use crate::kernels;

/// The size of the stack buffer for two layers' units; larger networks allocate.
const INLINE_UNITS: usize = 64;

/// One member of a set: a filtered column, or a joined table.
#[derive(Clone, Copy, Debug)]
pub struct Element<const FEATURES: usize> {
    /// The index of the column or table, which selects its embedding.
    pub index: usize,
    pub features: [f32; FEATURES],
}

#[derive(Clone, Copy)]
pub struct Dimensions {
    /// The number of columns or tables that an element can be.
    pub embeddings: usize,
    /// The number of the output module's inputs in which the result must be monotone.
    pub monotone: usize,
    /// The number of the output module's inputs whose weights may have either sign.
    pub free: usize,
    pub hidden: usize,
}

/// The two modules in candle. Their output is a correction to a log row count, and starts near zero.
pub struct MonotoneSets<const FEATURES: usize> {
    dimensions: Dimensions,
    features: Tensor,
    embedding: Tensor,
    pooled: Tensor,
    monotone: Tensor,
    free: Tensor,
    output: Tensor,
    signs: Tensor,
}

impl<const FEATURES: usize> MonotoneSets<FEATURES> {
    /// Lists the weights. Positive ones start near one over their layer's fan-in, and the last layer's far lower.
    pub fn layout(dimensions: Dimensions) -> Vec<Spec> {
        let Dimensions {
            embeddings,
            monotone,
            free,
            hidden,
        } = dimensions;
        let per_input = -(monotone as f32).ln();
        let small = -(hidden as f32).ln();
        vec![
            Spec::new("set.features", &[FEATURES, hidden], -1.0, 1.0),
            Spec::new("set.embedding", &[embeddings, hidden], 0.0, 0.5),
            Spec::new("output.pooled", &[hidden, hidden], small - 1.0, 1.0),
            Spec::new("output.rising", &[monotone, hidden], per_input, 1.0),
            Spec::new("output.free", &[free, hidden], 0.0, 1.0),
            Spec::new("output.last", &[hidden, 1], small - 3.0, 0.2),
        ]
    }

    pub fn new(dimensions: Dimensions, weights: &VarBuilder<'_>) -> Result<Self> {
        Ok(Self {
            dimensions,
            features: weights.get_unchecked("set.features")?,
            embedding: weights.get_unchecked("set.embedding")?,
            pooled: weights.get_unchecked("output.pooled")?,
            monotone: weights.get_unchecked("output.rising")?,
            free: weights.get_unchecked("output.free")?,
            output: weights.get_unchecked("output.last")?,
            signs: layers::signs(dimensions.hidden, weights.device())?,
        })
    }

    /// Returns one correction for each set, given its row of `monotone` inputs and of `free` inputs.
    pub fn forward(
        &self,
        sets: &[&[Element<FEATURES>]],
        monotone: &Tensor,
        free: &Tensor,
    ) -> Result<Tensor> {
        let Dimensions {
            embeddings, hidden, ..
        } = self.dimensions;
        let device = self.signs.device();
        let mut elements = Elements::new(FEATURES + embeddings);
        let mut present = vec![0f32; sets.len() * embeddings];
        for (owner, set) in sets.iter().enumerate() {
            for element in *set {
                let row = elements.push(owner);
                row[..FEATURES].copy_from_slice(&element.features);
                row[FEATURES + element.index] = 1.0;
                present[owner * embeddings + element.index] += 1.0;
            }
        }
        let set_weights = Tensor::cat(&[&positive(&self.features)?, &self.embedding], 0)?;
        let pooled = elements.pool(sets.len(), hidden, device, |rows| {
            layers::signed_layer(rows, &set_weights, &self.signs)
        })?;
        let baseline = self.embedding.broadcast_mul(&self.signs)?.relu()?;
        let present = Tensor::from_vec(present, (sets.len(), embeddings), device)?;
        let pooled = (pooled - present.matmul(&baseline)?)?;

        let from_pooled = layers::after_signs(&positive(&self.pooled)?, &self.signs)?;
        let output_weights =
            Tensor::cat(&[&from_pooled, &positive(&self.monotone)?, &self.free], 0)?;
        let inputs = Tensor::cat(&[&pooled, monotone, free], 1)?;
        let units = layers::signed_layer(&inputs, &output_weights, &self.signs)?;
        units.matmul(&layers::after_signs(&positive(&self.output)?, &self.signs)?)
    }
}

/// [`MonotoneSets`] in plain Rust.
#[derive(Clone, Debug)]
pub struct PlainMonotoneSets<const FEATURES: usize> {
    features: Vec<f32>,
    embedding: Vec<f32>,
    /// Each column's or table's units when it filters nothing.
    baseline: Vec<f32>,
    pooled: Vec<f32>,
    monotone: Vec<f32>,
    free: Vec<f32>,
    output: Vec<f32>,
}

impl<const FEATURES: usize> PlainMonotoneSets<FEATURES> {
    pub fn new(weights: &Weights) -> Self {
        let output = positive_values(weights, "output.last");
        let mut baseline = weights.get("set.embedding").to_vec();
        baseline
            .chunks_exact_mut(output.len())
            .for_each(layers::activate_values);
        Self {
            features: positive_values(weights, "set.features"),
            embedding: weights.get("set.embedding").to_vec(),
            baseline,
            pooled: positive_values(weights, "output.pooled"),
            monotone: positive_values(weights, "output.rising"),
            free: weights.get("output.free").to_vec(),
            output,
        }
    }

    pub fn forward(&self, set: &[Element<FEATURES>], monotone: &[f32], free: &[f32]) -> f32 {
        let hidden = self.output.len();
        let mut buffer: SmallVec<[f32; INLINE_UNITS]> = smallvec![0.0; 2 * hidden];
        let (pooled, units) = buffer.split_at_mut(hidden);
        for Element { index, features } in set {
            units.copy_from_slice(&self.embedding[index * hidden..][..hidden]);
            kernels::add_weighted_rows(units, features, &self.features);
            layers::activate_values(units);
            let baseline = &self.baseline[index * hidden..];
            for ((pooled, unit), baseline) in pooled.iter_mut().zip(&*units).zip(baseline) {
                *pooled += unit - baseline;
            }
        }
        units.fill(0.0);
        kernels::add_weighted_rows(units, free, &self.free);
        kernels::add_weighted_rows(units, monotone, &self.monotone);
        kernels::add_weighted_rows(units, pooled, &self.pooled);
        layers::activate_values(units);
        kernels::dot(units, &self.output)
    }
}
