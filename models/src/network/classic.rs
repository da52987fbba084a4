//! MSCN as published: Kipf et al., "Learned Cardinalities: Estimating Correlated Joins with Deep
//! Learning" (CIDR 2019). Tables, predicates and joins each pass through two layers and are
//! averaged; two more layers give the logarithm of the rows, scaled to [0, 1].

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;

pub use super::classic_scan::Scan;
use super::definition::{self, Network, Spec};
use super::layers::{Elements, matrix};
use super::weights::Weights;
use crate::kernels;
use crate::summary::CLASSIC_SAMPLE_ROWS;

/// The set modules. Each has two layers, and the output module's two come after them all.
const MODULES: [&str; 3] = ["table", "predicate", "join"];
const OUTPUT_LAYER: usize = 2 * MODULES.len();
/// The operators `<`, `=` and `>`. A predicate is a one-hot column, a one-hot operator, and a value.
const OPERATORS: usize = 3;

/// One `T` for each set module, in the order of [`MODULES`].
type PerModule<T> = [T; MODULES.len()];

struct LayerDimensions {
    name: String,
    inputs: usize,
    outputs: usize,
}

/// The classic network's input for one query.
#[derive(Clone, Debug)]
pub struct Input {
    pub scans: Vec<Scan>,
    /// The query's joins, as indexes among the network's.
    pub joins: Vec<usize>,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub tables: usize,
    pub columns: usize,
    pub joins: usize,
    pub hidden: usize,
    /// The log row count that a sigmoid output of one stands for.
    pub max_log_rows: f32,
}

impl Config {
    /// Returns the number of features in an element of each set.
    fn widths(&self) -> PerModule<usize> {
        [
            self.tables + CLASSIC_SAMPLE_ROWS,
            self.columns + OPERATORS + 1,
            self.joins.max(1),
        ]
    }

    fn layers(&self) -> Vec<LayerDimensions> {
        let mut layers = Vec::new();
        let mut add_module = |module: &str, inputs: usize, outputs: usize| {
            layers.push(LayerDimensions {
                name: format!("{module}.0"),
                inputs,
                outputs: self.hidden,
            });
            layers.push(LayerDimensions {
                name: format!("{module}.1"),
                inputs: self.hidden,
                outputs,
            });
        };
        for (module, width) in MODULES.iter().zip(self.widths()) {
            add_module(module, width, self.hidden);
        }
        add_module("output", MODULES.len() * self.hidden, 1);
        layers
    }

    /// Writes an input's elements into the three sets, and returns how many each got.
    fn encode(
        &self,
        input: &Input,
        owner: usize,
        [tables, predicates, joins]: &mut PerModule<Elements>,
    ) -> PerModule<usize> {
        for scan in &input.scans {
            let row = tables.push(owner);
            row[scan.table] = 1.0;
            for &sampled in &scan.passing {
                row[self.tables + usize::from(sampled)] = 1.0;
            }
            for predicate in &scan.predicates {
                let row = predicates.push(owner);
                row[predicate.column] = 1.0;
                row[self.columns + predicate.operator as usize] = 1.0;
                row[self.columns + OPERATORS] = predicate.value;
            }
        }
        for &join in &input.joins {
            joins.push(owner)[join] = 1.0;
        }
        [
            input.scans.len(),
            input.scans.iter().map(|scan| scan.predicates.len()).sum(),
            input.joins.len(),
        ]
    }
}

impl definition::Config for Config {
    type Network = Mscn;

    fn layout(&self) -> Vec<Spec> {
        let specs = |layer: LayerDimensions| {
            let (name, inputs, outputs) = (layer.name, layer.inputs, layer.outputs);
            let spread = (inputs as f32).sqrt().recip();
            [
                Spec::new(&format!("{name}.weight"), &[inputs, outputs], 0.0, spread),
                Spec::new(&format!("{name}.bias"), &[1, outputs], 0.0, spread),
            ]
        };
        self.layers().into_iter().flat_map(specs).collect()
    }

    fn build(&self, weights: VarBuilder<'_>) -> Result<Mscn> {
        let layer = |LayerDimensions { name, .. }| {
            let of_layer = weights.pp(name);
            Ok(Linear {
                weight: of_layer.get_unchecked("weight")?,
                bias: of_layer.get_unchecked("bias")?,
            })
        };
        let layers = self.layers().into_iter().map(layer);
        Ok(Mscn {
            config: self.clone(),
            layers: layers.collect::<Result<_>>()?,
        })
    }
}

struct Linear {
    weight: Tensor,
    bias: Tensor,
}

impl Module for Linear {
    /// Applies the layer. The bias is spread by a product, whose gradient candle finds far faster than a broadcast's.
    fn forward(&self, inputs: &Tensor) -> Result<Tensor> {
        let ones = Tensor::ones((inputs.dim(0)?, 1), inputs.dtype(), inputs.device())?;
        inputs.matmul(&self.weight)? + ones.matmul(&self.bias)?
    }
}

pub struct Mscn {
    config: Config,
    layers: Vec<Linear>,
}

impl Network for Mscn {
    type Input = Input;

    fn log_rows(&self, inputs: &[&Input]) -> Result<Tensor> {
        let device = self.layers[0].bias.device();
        let mut sets = self.config.widths().map(Elements::new);
        let sizes: Vec<_> = inputs
            .iter()
            .enumerate()
            .map(|(owner, input)| self.config.encode(input, owner, &mut sets))
            .collect();
        let mut means = Vec::new();
        for (module, (set, layers)) in sets.into_iter().zip(self.layers.chunks(2)).enumerate() {
            let two_layers =
                |rows: &Tensor| rows.apply(&layers[0])?.relu()?.apply(&layers[1])?.relu();
            let sums = set.pool(inputs.len(), self.config.hidden, device, two_layers)?;
            let mean_weights = |sizes: &PerModule<usize>| {
                std::iter::repeat_n((sizes[module].max(1) as f32).recip(), self.config.hidden)
            };
            means.push((sums * matrix(&sizes, device, mean_weights)?)?);
        }
        let output = Tensor::cat(&means, 1)?
            .apply(&self.layers[OUTPUT_LAYER])?
            .relu()?
            .apply(&self.layers[OUTPUT_LAYER + 1])?;
        (candle_nn::ops::sigmoid(&output)? * f64::from(self.config.max_log_rows))?.squeeze(1)
    }
}

/// [`Mscn`] in plain Rust.
#[derive(Clone, Debug)]
pub struct PlainMscn {
    config: Config,
    layers: Vec<PlainLinear>,
}

#[derive(Clone, Debug)]
struct PlainLinear {
    weight: Vec<f32>,
    bias: Vec<f32>,
}

impl PlainMscn {
    pub fn new(config: &Config, weights: &Weights) -> Self {
        let layer = |LayerDimensions { name, .. }| PlainLinear {
            weight: weights.get(&format!("{name}.weight")).to_vec(),
            bias: weights.get(&format!("{name}.bias")).to_vec(),
        };
        Self {
            config: config.clone(),
            layers: config.layers().into_iter().map(layer).collect(),
        }
    }

    /// Returns the log row count, from zero to [`Config::max_log_rows`].
    pub fn log_rows(&self, input: &Input) -> f32 {
        let linear = |layer: usize, inputs: &[f32]| {
            let PlainLinear { weight, bias } = &self.layers[layer];
            let mut outputs = bias.clone();
            kernels::add_weighted_rows(&mut outputs, inputs, weight);
            outputs
        };
        let relu =
            |units: Vec<f32>| -> Vec<f32> { units.into_iter().map(|unit| unit.max(0.0)).collect() };
        let mut sets = self.config.widths().map(Elements::new);
        let sizes = self.config.encode(input, 0, &mut sets);
        let mut means = vec![0.0; MODULES.len() * self.config.hidden];
        for (module, mean) in means.chunks_exact_mut(self.config.hidden).enumerate() {
            for row in sets[module].rows() {
                let units = relu(linear(2 * module + 1, &relu(linear(2 * module, row))));
                kernels::add_weighted_rows(mean, &[(sizes[module] as f32).recip()], &units);
            }
        }
        let output = linear(OUTPUT_LAYER + 1, &relu(linear(OUTPUT_LAYER, &means)))[0];
        self.config.max_log_rows / (1.0 + (-output).exp())
    }
}
