//! The monotone MSCN. Every input rises as a predicate loosens and every layer keeps that order.
//!
//! The table module has a few heads. Each weighs the soft bitmap its own way to get a prior
//! mean `m`, then updates it by the `h` hits in a sample of rate `r` as a gamma prior of shape `a`:
//!
//! ```text
//! rows = h + (1 - r) (a + h) / (a / m + r)
//! ```
//!
//! The heads' mean logarithm is the starting point, which the predicate and output modules correct.

use std::ops::Range;

use candle_core::{Result, Tensor};
use candle_nn::VarBuilder;
use smallvec::SmallVec;

use super::definition::{self, Network, Spec};
use super::layers::{matrix, positive, positive_value, positive_values};
use super::monotone_sets::{Dimensions, Element, MonotoneSets, PlainMonotoneSets};
use super::weights::{Array, Weights};
use crate::kernels;
use crate::summary::SoftBitmap;

/// The number of estimates that the table module makes.
const HEADS: usize = 4;
/// The shape `a` of each head's gamma prior before training: how many sample hits the prior is worth.
const PRIOR_STRENGTH: [f32; HEADS] = [1.0, 4.0, 16.0, 64.0];
/// Added to a prior mean, to avoid dividing by zero.
const EPSILON: f32 = 1e-4;
/// Scales logarithms of row counts to about the range of the other inputs.
pub const LOG_SCALE: f32 = 0.25;
/// The number of features of a predicate; see [`Input::predicates`].
const FEATURES: usize = 3;

/// The monotone network's input for one query.
#[derive(Clone)]
pub struct Input {
    pub soft_bitmap: SoftBitmap,
    /// The number of sample rows that pass.
    pub hits: f32,
    /// Whether counting stopped at the cap, so that `hits` is only a lower bound.
    pub saturated: bool,
    /// For each filter: minus the fraction of rows below it, minus the fraction above it, and its scaled log
    /// selectivity.
    pub predicates: SmallVec<[Element<FEATURES>; 16]>,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub columns: usize,
    pub hidden: usize,
    pub cluster_sizes: Vec<f32>,
    /// The sample's size as a fraction of the rows that training read.
    pub sample_rate: f32,
}

impl Config {
    fn dimensions(&self) -> Dimensions {
        Dimensions {
            embeddings: self.columns,
            monotone: HEADS + 1,
            free: 1,
            hidden: self.hidden,
        }
    }
}

impl definition::Config for Config {
    type Network = Mscn;

    fn layout(&self) -> Vec<Spec> {
        let clusters = self.cluster_sizes.len();
        let mut layout = MonotoneSets::<FEATURES>::layout(self.dimensions());
        layout.extend([
            Spec::new("table.clusters", &[HEADS, clusters], 0.0, 0.0),
            Spec::new("table.trust", &[1, HEADS], 0.0, 0.0),
            Spec::new("table.floor", &[1, HEADS], -1.0, 0.0),
            Spec::new("table.mean", &[HEADS, 1], -(HEADS as f32).ln(), 0.0),
            Spec::new("output.bias", &[1, 1], 0.0, 0.0),
        ]);
        layout
    }

    fn build(&self, weights: VarBuilder<'_>) -> Result<Mscn> {
        let row = |values: &[f32]| Tensor::from_slice(values, (1, values.len()), weights.device());
        Ok(Mscn {
            sample_rate: f64::from(self.sample_rate),
            cluster_sizes: row(&self.cluster_sizes)?,
            initial_strength: row(&PRIOR_STRENGTH)?,
            clusters: weights.get_unchecked("table.clusters")?,
            strength: weights.get_unchecked("table.trust")?,
            floor: weights.get_unchecked("table.floor")?,
            mean: weights.get_unchecked("table.mean")?,
            bias: weights.get_unchecked("output.bias")?,
            sets: MonotoneSets::new(self.dimensions(), &weights)?,
        })
    }
}

/// Adapts trained weights to new clusters. Each of the `groups` is a range of the old clusters, which had these
/// `sizes`, and gets their size-weighted mean weight.
pub fn regroup_weights(weights: &mut Weights, sizes: &[f32], groups: &[Range<usize>]) {
    let mean = |head: &[f32], group: &Range<usize>| {
        let sizes = &sizes[group.clone()];
        let weighted = head[group.clone()].iter().zip(sizes);
        weighted.map(|(weight, size)| weight * size).sum::<f32>() / sizes.iter().sum::<f32>()
    };
    let heads = weights.get("table.clusters").chunks_exact(sizes.len());
    let values = heads.flat_map(|head| groups.iter().map(move |group| mean(head, group)));
    let array = Array {
        shape: vec![HEADS, groups.len()],
        values: values.collect(),
    };
    weights.arrays.insert("table.clusters".to_owned(), array);
}

/// Scales the cluster weights so that they learn more slowly: there are many, and each sees few queries.
const CLUSTER_SCALE: f32 = 0.1;

pub struct Mscn {
    sample_rate: f64,
    cluster_sizes: Tensor,
    initial_strength: Tensor,
    clusters: Tensor,
    strength: Tensor,
    floor: Tensor,
    mean: Tensor,
    bias: Tensor,
    sets: MonotoneSets<FEATURES>,
}

impl Network for Mscn {
    type Input = Input;

    fn log_rows(&self, inputs: &[&Input]) -> Result<Tensor> {
        let device = self.bias.device();
        let bitmaps: Vec<&[f32]> = inputs.iter().map(|input| &*input.soft_bitmap).collect();
        let bitmaps = Tensor::from_vec(bitmaps.concat(), (inputs.len(), bitmaps[0].len()), device)?;
        let hits = matrix(inputs, device, |input| [input.hits; HEADS])?;
        let saturated = matrix(inputs, device, |input| [f32::from(input.saturated); HEADS])?;

        let scaled = (&self.clusters * f64::from(CLUSTER_SCALE))?;
        let clusters = positive(&scaled)?.broadcast_mul(&self.cluster_sizes)?;
        let prior = (bitmaps.matmul(&clusters.t()?)? + f64::from(EPSILON))?;
        let strength =
            (positive(&self.strength)? * &self.initial_strength)?.broadcast_as(prior.shape())?;
        let unsampled = ((&strength + &hits)? / ((&strength / &prior)? + self.sample_rate)?)?;
        let rows =
            ((unsampled * (1.0 - self.sample_rate))? + hits)?.maximum(&(prior * saturated)?)?;
        let heads = rows.broadcast_add(&positive(&self.floor)?)?.log()?;

        let log_hits = matrix(inputs, device, |input| [kernels::ln(input.hits + 1.0)])?;
        let monotone = (Tensor::cat(&[&heads, &log_hits], 1)? * f64::from(LOG_SCALE))?;
        let sets: Vec<&[Element<FEATURES>]> = inputs
            .iter()
            .map(|input| input.predicates.as_slice())
            .collect();
        let correction = self
            .sets
            .forward(&sets, &monotone, &log_hits.ones_like()?)?;
        (heads.matmul(&positive(&self.mean)?)? + correction)?
            .broadcast_add(&self.bias)?
            .squeeze(1)
    }
}

/// [`Mscn`] in plain Rust.
#[derive(Clone, Debug)]
pub struct PlainMscn {
    sample_rate: f32,
    clusters: Vec<f32>,
    strength: Vec<f32>,
    floor: Vec<f32>,
    mean: Vec<f32>,
    bias: f32,
    sets: PlainMonotoneSets<FEATURES>,
}

impl PlainMscn {
    pub fn new(config: &Config, weights: &Weights) -> Self {
        let sizes = config.cluster_sizes.iter().cycle();
        let clusters = weights.get("table.clusters").iter().zip(sizes);
        let strength = positive_values(weights, "table.trust")
            .into_iter()
            .zip(PRIOR_STRENGTH);
        Self {
            sample_rate: config.sample_rate,
            clusters: clusters
                .map(|(log_weight, size)| positive_value(log_weight * CLUSTER_SCALE) * size)
                .collect(),
            strength: strength
                .map(|(learned, initial)| learned * initial)
                .collect(),
            floor: positive_values(weights, "table.floor"),
            mean: positive_values(weights, "table.mean"),
            bias: weights.get("output.bias")[0],
            sets: PlainMonotoneSets::new(weights),
        }
    }

    /// Returns the log row count before any bounds, by the formula in this module's header. If the hits are saturated,
    /// each head estimates at least its prior mean.
    pub fn log_rows(&self, input: &Input) -> f32 {
        let Input {
            soft_bitmap,
            hits,
            saturated,
            predicates,
        } = input;
        let mut monotone = [LOG_SCALE * kernels::ln(hits + 1.0); HEADS + 1];
        let mut mean = 0.0;
        for (head, clusters) in self.clusters.chunks_exact(soft_bitmap.len()).enumerate() {
            let prior = kernels::dot(soft_bitmap, clusters) + EPSILON;
            let unsampled =
                (self.strength[head] + hits) / (self.strength[head] / prior + self.sample_rate);
            let min = if *saturated { prior } else { 0.0 };
            let rows = (unsampled * (1.0 - self.sample_rate) + hits).max(min);
            let log_rows = kernels::ln(rows + self.floor[head]);
            monotone[head] = LOG_SCALE * log_rows;
            mean += self.mean[head] * log_rows;
        }
        mean + self.sets.forward(predicates, &monotone, &[1.0]) + self.bias
    }
}
