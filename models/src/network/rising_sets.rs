//! The part that the monotone table and join networks share: a set module and an output module.
//!
//! An element is one of several kinds (a column, a table) with features that are at most zero, and
//! zero when it filters nothing. Its output is taken less that of the idle element, so an absent
//! predicate adds exactly nothing and a present one never adds more.

use candle_core::{Result, Tensor};
use candle_nn::VarBuilder;
use smallvec::{SmallVec, smallvec};

use super::definition::Spec;
use super::layers::{self, Elements, positive, positive_values};
use super::weights::Weights;
use crate::kernels;

/// Two layers of up to half this many units are worked out with no allocation.
const INLINE_UNITS: usize = 64;

/// One member of a set: a filtered column, or a joined table.
#[derive(Clone, Copy, Debug)]
pub struct Element<const FEATURES: usize> {
    pub kind: usize,
    pub features: [f32; FEATURES],
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub kinds: usize,
    /// Inputs of the output module in which the result must rise.
    pub rising: usize,
    /// Inputs of the output module that may act either way.
    pub free: usize,
    pub hidden: usize,
}

/// In candle. It gives a correction to a logarithm, and starts close to none.
pub struct RisingSets<const FEATURES: usize> {
    shape: Shape,
    features: Tensor,
    embedding: Tensor,
    pooled: Tensor,
    rising: Tensor,
    free: Tensor,
    output: Tensor,
    signs: Tensor,
}

impl<const FEATURES: usize> RisingSets<FEATURES> {
    /// Positive weights start near one over their layer's inputs, and the last layer's far below.
    pub fn layout(shape: Shape) -> Vec<Spec> {
        let Shape {
            kinds,
            rising,
            free,
            hidden,
        } = shape;
        let small = -(hidden as f32).ln();
        vec![
            Spec::new("set.features", &[FEATURES, hidden], -1.0, 1.0),
            Spec::new("set.embedding", &[kinds, hidden], 0.0, 0.5),
            Spec::new("output.pooled", &[hidden, hidden], small - 1.0, 1.0),
            Spec::new(
                "output.rising",
                &[rising, hidden],
                -(rising as f32).ln(),
                1.0,
            ),
            Spec::new("output.free", &[free, hidden], 0.0, 1.0),
            Spec::new("output.last", &[hidden, 1], small - 3.0, 0.2),
        ]
    }

    pub fn new(shape: Shape, weights: &VarBuilder<'_>) -> Result<Self> {
        Ok(Self {
            shape,
            features: weights.get_unchecked("set.features")?,
            embedding: weights.get_unchecked("set.embedding")?,
            pooled: weights.get_unchecked("output.pooled")?,
            rising: weights.get_unchecked("output.rising")?,
            free: weights.get_unchecked("output.free")?,
            output: weights.get_unchecked("output.last")?,
            signs: layers::signs(shape.hidden, weights.device())?,
        })
    }

    /// One correction for each set, given its row of `rising` and of `free` inputs.
    pub fn forward(
        &self,
        sets: &[&[Element<FEATURES>]],
        rising: &Tensor,
        free: &Tensor,
    ) -> Result<Tensor> {
        let Shape { kinds, hidden, .. } = self.shape;
        let device = self.signs.device();
        let mut elements = Elements::new(FEATURES + kinds);
        let mut present = vec![0f32; sets.len() * kinds];
        for (owner, set) in sets.iter().enumerate() {
            for element in *set {
                let row = elements.push(owner);
                row[..FEATURES].copy_from_slice(&element.features);
                row[FEATURES + element.kind] = 1.0;
                present[owner * kinds + element.kind] += 1.0;
            }
        }
        let set_weights = Tensor::cat(&[&positive(&self.features)?, &self.embedding], 0)?;
        let pooled = elements.pool(sets.len(), hidden, device, |rows| {
            layers::signed_layer(rows, &set_weights, &self.signs)
        })?;
        let idle = self.embedding.broadcast_mul(&self.signs)?.relu()?;
        let present = Tensor::from_vec(present, (sets.len(), kinds), device)?;
        let pooled = (pooled - present.matmul(&idle)?)?;

        let from_pooled = layers::after_signs(&positive(&self.pooled)?, &self.signs)?;
        let output_weights = Tensor::cat(&[&from_pooled, &positive(&self.rising)?, &self.free], 0)?;
        let inputs = Tensor::cat(&[&pooled, rising, free], 1)?;
        let units = layers::signed_layer(&inputs, &output_weights, &self.signs)?;
        units.matmul(&layers::after_signs(&positive(&self.output)?, &self.signs)?)
    }
}

/// In plain Rust.
#[derive(Clone, Debug)]
pub struct FastRisingSets<const FEATURES: usize> {
    features: Vec<f32>,
    embedding: Vec<f32>,
    /// The units of each kind's element when it filters nothing.
    idle: Vec<f32>,
    pooled: Vec<f32>,
    rising: Vec<f32>,
    free: Vec<f32>,
    output: Vec<f32>,
}

impl<const FEATURES: usize> FastRisingSets<FEATURES> {
    pub fn new(weights: &Weights) -> Self {
        let output = positive_values(weights, "output.last");
        let mut idle = weights.get("set.embedding").to_vec();
        idle.chunks_exact_mut(output.len())
            .for_each(layers::activate_values);
        Self {
            features: positive_values(weights, "set.features"),
            embedding: weights.get("set.embedding").to_vec(),
            idle,
            pooled: positive_values(weights, "output.pooled"),
            rising: positive_values(weights, "output.rising"),
            free: weights.get("output.free").to_vec(),
            output,
        }
    }

    pub fn forward(&self, set: &[Element<FEATURES>], rising: &[f32], free: &[f32]) -> f32 {
        let hidden = self.output.len();
        let mut buffer: SmallVec<[f32; INLINE_UNITS]> = smallvec![0.0; 2 * hidden];
        let (pooled, units) = buffer.split_at_mut(hidden);
        for Element { kind, features } in set {
            units.copy_from_slice(&self.embedding[kind * hidden..][..hidden]);
            kernels::add_weighted_rows(units, features, &self.features);
            layers::activate_values(units);
            let idle = &self.idle[kind * hidden..];
            for ((pooled, unit), idle) in pooled.iter_mut().zip(&*units).zip(idle) {
                *pooled += unit - idle;
            }
        }
        units.fill(0.0);
        kernels::add_weighted_rows(units, free, &self.free);
        kernels::add_weighted_rows(units, rising, &self.rising);
        kernels::add_weighted_rows(units, pooled, &self.pooled);
        layers::activate_values(units);
        kernels::dot(units, &self.output)
    }
}
