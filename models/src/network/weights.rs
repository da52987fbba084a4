//! Named arrays of weights, independent of any candle device.

use std::collections::{BTreeMap, HashMap};

use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use rand::Rng;

use super::definition::{Config, Spec};
use crate::{Invalid, Shared, require};

/// The largest valid weight. No trained weight comes near it, and below it no layer overflows.
const MAX_WEIGHT: f32 = 1e3;

/// A matrix of weights, row by row.
#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    pub shape: Vec<usize>,
    pub values: Shared<f32>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Weights {
    pub arrays: BTreeMap<String, Array>,
}

impl Weights {
    /// Draws starting weights from our own generator, because candle cannot seed its CPU generator.
    pub fn initial(config: &impl Config, random: &mut impl Rng) -> Self {
        let draw = |spec: Spec| {
            let values = (0..spec.shape.iter().product())
                .map(|_| spec.centre + spec.spread * random.random_range(-1.0..1.0));
            let array = Array {
                values: values.collect(),
                shape: spec.shape,
            };
            (spec.name, array)
        };
        Self {
            arrays: config.layout().into_iter().map(draw).collect(),
        }
    }

    /// Returns the size in a model file of the weights for `config`.
    pub fn bytes(config: &impl Config) -> usize {
        let values = |spec: &Spec| spec.shape.iter().product::<usize>();
        size_of::<f32>() * config.layout().iter().map(values).sum::<usize>()
    }

    pub fn tensors(&self, device: &Device) -> candle_core::Result<HashMap<String, Tensor>> {
        let tensor =
            |array: &Array| Tensor::from_slice(&array.values, array.shape.as_slice(), device);
        self.arrays
            .iter()
            .map(|(name, array)| Ok((name.clone(), tensor(array)?)))
            .collect()
    }

    /// Builds the candle network with these weights.
    pub fn network<C: Config>(
        &self,
        config: &C,
        device: &Device,
    ) -> candle_core::Result<C::Network> {
        let tensors = self.tensors(device)?;
        config.build(VarBuilder::from_tensors(tensors, DType::F32, device))
    }

    /// Checks that the weights have the names and shapes that `config` needs, and are in range.
    pub fn check(&self, config: &impl Config) -> Result<(), Invalid> {
        let layout = config.layout();
        let fits = |spec: &Spec| {
            self.arrays
                .get(&spec.name)
                .is_some_and(|array| array.shape == spec.shape)
        };
        require(
            layout.len() == self.arrays.len() && layout.iter().all(fits),
            "the weights do not fit the network",
        )?;
        let mut values = self.arrays.values().flat_map(|array| array.values.iter());
        require(
            values.all(|value| value.abs() <= MAX_WEIGHT),
            "a weight is out of range",
        )
    }

    /// Returns the named array. Panics if there is none, so the weights must have passed [`Self::check`].
    pub(super) fn get(&self, name: &str) -> &[f32] {
        &self.arrays[name].values
    }
}
