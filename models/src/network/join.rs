//! The monotone network's join module, which corrects the estimate from message passing along the join tree. Its inputs
//! are that estimate, each table's selectivity, and the keys that are joined.
//!
//! For a star, the result is then averaged with the synopsis's estimate. The synopsis's weight is learned for the keys
//! that are joined, and does not depend on the filters. So the average is as consistent as its two parts.

use candle_core::{Result, Tensor};
use candle_nn::VarBuilder;
use smallvec::SmallVec;

use super::definition::Spec;
use super::layers::{matrix, positive, positive_values};
use super::monotone::LOG_SCALE;
use super::monotone_sets::{Dimensions, Element, MonotoneSets, PlainMonotoneSets};
use super::{Network, Weights};
use crate::kernels;

/// Limits the correction to a factor of two, since a query may have a join graph that training never drew.
const MAX_CORRECTION: f32 = std::f32::consts::LN_2;
/// Limits the synopsis's weight, so that a join with no drawn row keeps a third of its estimate.
const MAX_SYNOPSIS_WEIGHT: f32 = 2.0 / 3.0;
/// The name of each key's logit for that weight. A model from release 0.2.0 or earlier has none, and takes no average.
pub const SYNOPSIS_LOGITS: &str = "join.synopsis";

#[derive(Clone, Debug)]
pub struct Input {
    /// The rows that message passing estimates.
    pub message_estimate: f32,
    /// The rows that the synopsis estimates, if the join is one star.
    pub synopsis_estimate: Option<f32>,
    /// Each table's scaled log selectivity.
    pub tables: SmallVec<[Element<1>; 8]>,
    /// For each key of the model, its fraction of all the keys that the query joins.
    pub keys: SmallVec<[f32; 16]>,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub tables: usize,
    pub keys: usize,
    pub hidden: usize,
    /// Whether the weights include [`SYNOPSIS_LOGITS`].
    pub averages_with_synopsis: bool,
}

impl Config {
    fn dimensions(&self) -> Dimensions {
        Dimensions {
            embeddings: self.tables,
            monotone: 1,
            free: self.keys,
            hidden: self.hidden,
        }
    }
}

impl super::Config for Config {
    type Network = JoinModule;

    fn layout(&self) -> Vec<Spec> {
        let mut layout = MonotoneSets::<1>::layout(self.dimensions());
        layout.extend([
            Spec::new("join.floor", &[1, 1], -1.0, 0.0),
            Spec::new("join.slope", &[1, 1], 0.0, 0.0),
            Spec::new("join.keys", &[self.keys, 1], 0.0, 0.0),
        ]);
        if self.averages_with_synopsis {
            layout.push(Spec::new(SYNOPSIS_LOGITS, &[self.keys, 1], -1.0, 0.0));
        }
        layout
    }

    fn build(&self, weights: VarBuilder<'_>) -> Result<JoinModule> {
        Ok(JoinModule {
            floor: weights.get_unchecked("join.floor")?,
            slope: weights.get_unchecked("join.slope")?,
            keys: weights.get_unchecked("join.keys")?,
            synopsis_logits: self
                .averages_with_synopsis
                .then(|| weights.get_unchecked(SYNOPSIS_LOGITS))
                .transpose()?,
            sets: MonotoneSets::new(self.dimensions(), &weights)?,
        })
    }
}

pub struct JoinModule {
    floor: Tensor,
    slope: Tensor,
    keys: Tensor,
    synopsis_logits: Option<Tensor>,
    sets: MonotoneSets<1>,
}

impl Network for JoinModule {
    type Input = Input;

    fn log_rows(&self, inputs: &[&Input]) -> Result<Tensor> {
        let device = self.floor.device();
        let base = matrix(inputs, device, |input| [input.message_estimate])?;
        let base = base.broadcast_add(&positive(&self.floor)?)?.log()?;
        let keys = matrix(inputs, device, |input| input.keys.clone())?;
        let sets: Vec<&[Element<1>]> = inputs.iter().map(|input| input.tables.as_slice()).collect();
        let correction = self
            .sets
            .forward(&sets, &(&base * f64::from(LOG_SCALE))?, &keys)?;
        let corrected =
            ((base.matmul(&positive(&self.slope)?)? + correction)? + keys.matmul(&self.keys)?)?;
        let limit = f64::from(MAX_CORRECTION);
        let corrected = corrected
            .maximum(&(&base - limit)?)?
            .minimum(&(&base + limit)?)?;
        let Some(logits) = &self.synopsis_logits else {
            return corrected.squeeze(1);
        };
        let sampled = matrix(inputs, device, |input| {
            [input.synopsis_estimate.unwrap_or(0.0)]
        })?;
        let max_weight = matrix(inputs, device, |input| {
            [input.synopsis_estimate.map_or(0.0, |_| MAX_SYNOPSIS_WEIGHT)]
        })?;
        let weight = (candle_nn::ops::sigmoid(&keys.matmul(logits)?)? * max_weight)?;
        // The average is taken relative to `corrected`, whose rows may not fit single precision.
        let relative = (sampled * corrected.neg()?.exp()?)?;
        (corrected + ((relative - 1.0)? * weight)?.affine(1.0, 1.0)?.log()?)?.squeeze(1)
    }
}

/// [`JoinModule`] in plain Rust.
#[derive(Clone, Debug)]
pub struct PlainJoinModule {
    floor: f32,
    slope: f32,
    keys: Vec<f32>,
    synopsis_logits: Option<Vec<f32>>,
    sets: PlainMonotoneSets<1>,
}

impl PlainJoinModule {
    pub fn new(weights: &Weights) -> Self {
        Self {
            floor: positive_values(weights, "join.floor")[0],
            slope: positive_values(weights, "join.slope")[0],
            keys: weights.get("join.keys").to_vec(),
            synopsis_logits: weights
                .arrays
                .get(SYNOPSIS_LOGITS)
                .map(|logits| logits.values.to_vec()),
            sets: PlainMonotoneSets::new(weights),
        }
    }

    pub fn averages_with_synopsis(&self) -> bool {
        self.synopsis_logits.is_some()
    }

    pub fn log_rows(&self, input: &Input) -> f32 {
        let base = kernels::ln(input.message_estimate + self.floor);
        let correction = self
            .sets
            .forward(&input.tables, &[LOG_SCALE * base], &input.keys);
        let corrected = self.slope * base + correction + kernels::dot(&input.keys, &self.keys);
        let corrected = corrected
            .max(base - MAX_CORRECTION)
            .min(base + MAX_CORRECTION);
        let (Some(logits), Some(sampled)) = (&self.synopsis_logits, input.synopsis_estimate) else {
            return corrected;
        };
        let logit = f64::from(kernels::dot(&input.keys, logits));
        let weight = f64::from(MAX_SYNOPSIS_WEIGHT) / (1.0 + (-logit).exp());
        let average = (1.0 - weight) * f64::from(corrected).exp() + weight * f64::from(sampled);
        kernels::ln(average as f32)
    }
}
