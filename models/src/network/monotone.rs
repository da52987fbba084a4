//! The monotone MSCN. Every input rises as a predicate loosens and every layer keeps that order.
//!
//! The table module makes a few estimates. Each weighs the soft bitmap its own way to get a prior
//! mean `m`, then updates it by the `h` hits in a sample of rate `r` as a gamma prior of shape `a`:
//!
//! ```text
//! rows = h + (1 - r) (a + h) / (a / m + r)
//! ```
//!
//! Their mean logarithm is the starting point, which the predicate and output modules correct.

use std::ops::Range;

use candle_core::{Result, Tensor};
use candle_nn::VarBuilder;
use smallvec::SmallVec;

use super::definition::{self, Network, Spec};
use super::layers::{matrix, positive, positive_value, positive_values};
use super::rising_sets::{Element, FastRisingSets, RisingSets, Shape};
use super::weights::{Array, Weights};
use crate::kernels;
use crate::summary::SoftBitmap;

/// The estimates that the table module makes.
const VIEWS: usize = 4;
/// How many sample hits each view's prior is worth before training.
const TRUST: [f32; VIEWS] = [1.0, 4.0, 16.0, 64.0];
/// Keeps a prior mean of zero out of the divisor.
const TINY: f32 = 1e-4;
/// Brings logarithms of row counts near the range of the other inputs.
pub const LOG_SCALE: f32 = 0.25;
/// The features of a predicate: see [`Input::predicates`].
const FEATURES: usize = 3;

/// What the network reads of one query.
#[derive(Clone)]
pub struct Input {
    pub soft_bitmap: SoftBitmap,
    /// The sample's rows that pass.
    pub hits: f32,
    /// Counting stopped early, so `hits` is only a lower bound.
    pub saturated: bool,
    /// For each filtered column: minus the share below it, minus the share above it, and its
    /// scaled log selectivity.
    pub predicates: SmallVec<[Element<FEATURES>; 16]>,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub columns: usize,
    pub hidden: usize,
    pub cluster_sizes: Vec<f32>,
    /// The sample's share of the rows that training read.
    pub sample_rate: f32,
}

impl Config {
    fn shape(&self) -> Shape {
        Shape {
            kinds: self.columns,
            rising: VIEWS + 1,
            free: 1,
            hidden: self.hidden,
        }
    }
}

impl definition::Config for Config {
    type Network = Mscn;

    fn layout(&self) -> Vec<Spec> {
        let mut layout = RisingSets::<FEATURES>::layout(self.shape());
        layout.extend([
            Spec::new(
                "table.clusters",
                &[VIEWS, self.cluster_sizes.len()],
                0.0,
                0.0,
            ),
            Spec::new("table.trust", &[1, VIEWS], 0.0, 0.0),
            Spec::new("table.floor", &[1, VIEWS], -1.0, 0.0),
            Spec::new("table.mean", &[VIEWS, 1], -(VIEWS as f32).ln(), 0.0),
            Spec::new("output.bias", &[1, 1], 0.0, 0.0),
        ]);
        layout
    }

    fn build(&self, weights: VarBuilder<'_>) -> Result<Mscn> {
        let row = |values: &[f32]| Tensor::from_slice(values, (1, values.len()), weights.device());
        Ok(Mscn {
            sample_rate: f64::from(self.sample_rate),
            cluster_sizes: row(&self.cluster_sizes)?,
            initial_trust: row(&TRUST)?,
            clusters: weights.get_unchecked("table.clusters")?,
            trust: weights.get_unchecked("table.trust")?,
            floor: weights.get_unchecked("table.floor")?,
            mean: weights.get_unchecked("table.mean")?,
            bias: weights.get_unchecked("output.bias")?,
            sets: RisingSets::new(self.shape(), &weights)?,
        })
    }
}

/// Carries trained weights over to other clusters. Each is made of a range of the old ones, which had
/// these `sizes`, and takes their mean.
pub fn regroup_weights(weights: &mut Weights, sizes: &[f32], groups: &[Range<usize>]) {
    let mean = |view: &[f32], group: &Range<usize>| {
        let sizes = &sizes[group.clone()];
        let weighted = view[group.clone()].iter().zip(sizes);
        weighted.map(|(weight, size)| weight * size).sum::<f32>() / sizes.iter().sum::<f32>()
    };
    let views = weights.get("table.clusters").chunks_exact(sizes.len());
    let values = views.flat_map(|view| groups.iter().map(move |group| mean(view, group)));
    let array = Array {
        shape: vec![VIEWS, groups.len()],
        values: values.collect(),
    };
    weights.arrays.insert("table.clusters".to_owned(), array);
}

/// Cluster weights move slower than the rest: there are many, and each sees few queries.
const CLUSTER_PACE: f32 = 0.1;

pub struct Mscn {
    sample_rate: f64,
    cluster_sizes: Tensor,
    initial_trust: Tensor,
    clusters: Tensor,
    trust: Tensor,
    floor: Tensor,
    mean: Tensor,
    bias: Tensor,
    sets: RisingSets<FEATURES>,
}

impl Network for Mscn {
    type Input = Input;

    fn log_rows(&self, inputs: &[&Input]) -> Result<Tensor> {
        let device = self.bias.device();
        let bitmaps: Vec<&[f32]> = inputs.iter().map(|input| &*input.soft_bitmap).collect();
        let bitmaps = Tensor::from_vec(bitmaps.concat(), (inputs.len(), bitmaps[0].len()), device)?;
        let hits = matrix(inputs, device, |input| [input.hits; VIEWS])?;
        let saturated = matrix(inputs, device, |input| [f32::from(input.saturated); VIEWS])?;

        let paced = (&self.clusters * f64::from(CLUSTER_PACE))?;
        let clusters = positive(&paced)?.broadcast_mul(&self.cluster_sizes)?;
        let prior = (bitmaps.matmul(&clusters.t()?)? + f64::from(TINY))?;
        let trust = (positive(&self.trust)? * &self.initial_trust)?.broadcast_as(prior.shape())?;
        let unsampled = ((&trust + &hits)? / ((&trust / &prior)? + self.sample_rate)?)?;
        let rows =
            ((unsampled * (1.0 - self.sample_rate))? + hits)?.maximum(&(prior * saturated)?)?;
        let views = rows.broadcast_add(&positive(&self.floor)?)?.log()?;

        let log_hits = matrix(inputs, device, |input| [kernels::ln(input.hits + 1.0)])?;
        let rising = (Tensor::cat(&[&views, &log_hits], 1)? * f64::from(LOG_SCALE))?;
        let sets: Vec<&[Element<FEATURES>]> = inputs
            .iter()
            .map(|input| input.predicates.as_slice())
            .collect();
        let correction = self.sets.forward(&sets, &rising, &log_hits.ones_like()?)?;
        (views.matmul(&positive(&self.mean)?)? + correction)?
            .broadcast_add(&self.bias)?
            .squeeze(1)
    }
}

/// [`Mscn`] in plain Rust.
#[derive(Clone, Debug)]
pub struct Fast {
    sample_rate: f32,
    clusters: Vec<f32>,
    trust: Vec<f32>,
    floor: Vec<f32>,
    mean: Vec<f32>,
    bias: f32,
    sets: FastRisingSets<FEATURES>,
}

impl Fast {
    pub fn new(config: &Config, weights: &Weights) -> Self {
        let sizes = config.cluster_sizes.iter().cycle();
        let clusters = weights.get("table.clusters").iter().zip(sizes);
        let trust = positive_values(weights, "table.trust")
            .into_iter()
            .zip(TRUST);
        Self {
            sample_rate: config.sample_rate,
            clusters: clusters
                .map(|(log_weight, size)| positive_value(log_weight * CLUSTER_PACE) * size)
                .collect(),
            trust: trust.map(|(learned, initial)| learned * initial).collect(),
            floor: positive_values(weights, "table.floor"),
            mean: positive_values(weights, "table.mean"),
            bias: weights.get("output.bias")[0],
            sets: FastRisingSets::new(weights),
        }
    }

    /// The logarithm of the rows, before any bounds. Where counting stopped early, a view gives at
    /// least its prior.
    pub fn log_rows(&self, input: &Input) -> f32 {
        let Input {
            soft_bitmap,
            hits,
            saturated,
            predicates,
        } = input;
        let mut rising = [LOG_SCALE * kernels::ln(hits + 1.0); VIEWS + 1];
        let mut mean = 0.0;
        for (view, clusters) in self.clusters.chunks_exact(soft_bitmap.len()).enumerate() {
            let prior = kernels::dot(soft_bitmap, clusters) + TINY;
            let unsampled =
                (self.trust[view] + hits) / (self.trust[view] / prior + self.sample_rate);
            let least = if *saturated { prior } else { 0.0 };
            let rows = (unsampled * (1.0 - self.sample_rate) + hits).max(least);
            let log_rows = kernels::ln(rows + self.floor[view]);
            rising[view] = LOG_SCALE * log_rows;
            mean += self.mean[view] * log_rows;
        }
        mean + self.sets.forward(predicates, &rising, &[1.0]) + self.bias
    }
}
