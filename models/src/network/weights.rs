//! Named arrays of weights, apart from any device.

use std::collections::{BTreeMap, HashMap};

use candle_core::{DType, Device, Tensor};
use candle_nn::VarBuilder;
use rand::Rng;

use super::Config;
use crate::{Invalid, require};

/// No trained weight comes near this, and below it no layer overflows.
const LARGEST: f32 = 1e3;

/// One array of a network, which starts uniform within `centre` plus or minus `spread`.
pub struct Spec {
    name: String,
    shape: Vec<usize>,
    centre: f32,
    spread: f32,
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

#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    pub shape: Vec<usize>,
    pub values: Vec<f32>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Weights(pub BTreeMap<String, Array>);

impl Weights {
    /// Drawn from our own generator, because candle cannot seed its one for the CPU.
    pub fn initial(config: &impl Config, random: &mut impl Rng) -> Self {
        let draw = |Spec {
                        name,
                        shape,
                        centre,
                        spread,
                    }: Spec| {
            let values = (0..shape.iter().product())
                .map(|_| centre + spread * random.random_range(-1.0..1.0));
            (
                name,
                Array {
                    values: values.collect(),
                    shape,
                },
            )
        };
        Self(config.layout().into_iter().map(draw).collect())
    }

    pub fn tensors(&self, device: &Device) -> candle_core::Result<HashMap<String, Tensor>> {
        let tensor =
            |array: &Array| Tensor::from_slice(&array.values, array.shape.as_slice(), device);
        self.0
            .iter()
            .map(|(name, array)| Ok((name.clone(), tensor(array)?)))
            .collect()
    }

    /// The candle network with these weights.
    pub fn network<C: Config>(
        &self,
        config: &C,
        device: &Device,
    ) -> candle_core::Result<C::Network> {
        config.build(VarBuilder::from_tensors(
            self.tensors(device)?,
            DType::F32,
            device,
        ))
    }

    /// Whether these are usable weights for `config`.
    pub fn check(&self, config: &impl Config) -> Result<(), Invalid> {
        let layout: Vec<Spec> = config.layout();
        let fits = |spec: &Spec| {
            self.0
                .get(&spec.name)
                .is_some_and(|array| array.shape == spec.shape)
        };
        require(
            layout.len() == self.0.len() && layout.iter().all(fits),
            "the weights do not fit the network",
        )?;
        let mut values = self.0.values().flat_map(|array| &array.values);
        require(
            values.all(|value| value.abs() <= LARGEST),
            "a weight is out of range",
        )
    }

    pub(super) fn get(&self, name: &str) -> &[f32] {
        &self.0[name].values
    }
}
