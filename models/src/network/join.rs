//! The monotone network's join module. It corrects the estimate that passing messages along the
//! join tree gives, from that estimate, each table's selectivity and the keys that are joined.

use candle_core::{Result, Tensor};
use candle_nn::VarBuilder;
use smallvec::SmallVec;

use super::definition::Spec;
use super::layers::{matrix, positive, positive_values};
use super::monotone::LOG_SCALE;
use super::rising_sets::{Element, FastRisingSets, RisingSets, Shape};
use super::{Network, Weights};
use crate::kernels;

/// The most that the logarithm is corrected, since queries may join in shapes that training never drew.
const LARGEST_CORRECTION: f32 = std::f32::consts::LN_2;

#[derive(Clone, Debug)]
pub struct Input {
    pub first_estimate: f32,
    /// Each table's scaled log selectivity.
    pub tables: SmallVec<[Element<1>; 8]>,
    /// For each key of the model, its share of the keys that the query joins.
    pub keys: SmallVec<[f32; 16]>,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub tables: usize,
    pub keys: usize,
    pub hidden: usize,
}

impl Config {
    fn shape(&self) -> Shape {
        Shape {
            kinds: self.tables,
            rising: 1,
            free: self.keys,
            hidden: self.hidden,
        }
    }
}

impl super::Config for Config {
    type Network = JoinModule;

    fn layout(&self) -> Vec<Spec> {
        let mut layout = RisingSets::<1>::layout(self.shape());
        layout.extend([
            Spec::new("join.floor", &[1, 1], -1.0, 0.0),
            Spec::new("join.slope", &[1, 1], 0.0, 0.0),
            Spec::new("join.keys", &[self.keys, 1], 0.0, 0.0),
        ]);
        layout
    }

    fn build(&self, weights: VarBuilder<'_>) -> Result<JoinModule> {
        Ok(JoinModule {
            floor: weights.get_unchecked("join.floor")?,
            slope: weights.get_unchecked("join.slope")?,
            keys: weights.get_unchecked("join.keys")?,
            sets: RisingSets::new(self.shape(), &weights)?,
        })
    }
}

pub struct JoinModule {
    floor: Tensor,
    slope: Tensor,
    keys: Tensor,
    sets: RisingSets<1>,
}

impl Network for JoinModule {
    type Input = Input;

    fn log_rows(&self, inputs: &[&Input]) -> Result<Tensor> {
        let device = self.floor.device();
        let first = matrix(inputs, device, |input| [input.first_estimate])?;
        let first = first.broadcast_add(&positive(&self.floor)?)?.log()?;
        let keys = matrix(inputs, device, |input| input.keys.clone())?;
        let sets: Vec<&[Element<1>]> = inputs.iter().map(|input| input.tables.as_slice()).collect();
        let correction = self
            .sets
            .forward(&sets, &(&first * f64::from(LOG_SCALE))?, &keys)?;
        let corrected =
            ((first.matmul(&positive(&self.slope)?)? + correction)? + keys.matmul(&self.keys)?)?;
        let reach = f64::from(LARGEST_CORRECTION);
        corrected
            .maximum(&(&first - reach)?)?
            .minimum(&(&first + reach)?)?
            .squeeze(1)
    }
}

/// [`JoinModule`] in plain Rust.
#[derive(Clone, Debug)]
pub struct Fast {
    floor: f32,
    slope: f32,
    keys: Vec<f32>,
    sets: FastRisingSets<1>,
}

impl Fast {
    pub fn new(weights: &Weights) -> Self {
        Self {
            floor: positive_values(weights, "join.floor")[0],
            slope: positive_values(weights, "join.slope")[0],
            keys: weights.get("join.keys").to_vec(),
            sets: FastRisingSets::new(weights),
        }
    }

    pub fn log_rows(&self, input: &Input) -> f32 {
        let first = kernels::ln(input.first_estimate + self.floor);
        let correction = self
            .sets
            .forward(&input.tables, &[LOG_SCALE * first], &input.keys);
        let corrected = self.slope * first + correction + kernels::dot(&input.keys, &self.keys);
        corrected
            .max(first - LARGEST_CORRECTION)
            .min(first + LARGEST_CORRECTION)
    }
}
