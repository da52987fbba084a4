//! MSCN as published: Kipf et al., "Learned Cardinalities: Estimating Correlated Joins with Deep
//! Learning" (CIDR 2019). Tables, predicates and joins each pass through two layers and are
//! averaged; two more layers give the logarithm of the rows, scaled to [0, 1].

use candle_core::{Module, Result, Tensor};
use candle_nn::VarBuilder;

use super::layers::{Elements, matrix};
use super::weights::Spec;
use super::{Network, Weights};
use crate::kernels;
use crate::query::{NULL_RANK, Query, Rank};
use crate::summary::{Marginal, Sample};

/// The rows of a table's bitmap.
pub const SAMPLE_ROWS: usize = 1000;
const MODULES: [&str; 3] = ["table", "predicate", "join"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Operator {
    Less,
    Equal,
    Greater,
}

#[derive(Clone, Debug)]
struct Predicate {
    column: usize,
    operator: Operator,
    value: f32,
}

/// One table of a query, with its predicates.
#[derive(Clone, Debug)]
pub struct Scan {
    table: usize,
    /// The sample rows that pass.
    passing: Vec<u16>,
    predicates: Vec<Predicate>,
}

impl Scan {
    /// Values are scaled between the column's first and last rank, which serves every type.
    /// `first_column` is where the table's columns start among the network's.
    pub fn new(
        table: usize,
        first_column: usize,
        marginals: &[Marginal],
        sample: &Sample,
        query: &Query,
    ) -> Self {
        let bitmap: Vec<f32> = sample.bitmap(query);
        let passing: Vec<u16> = (0..)
            .zip(bitmap)
            .filter(|(_, weight)| *weight >= 0.5)
            .map(|(row, _)| row)
            .collect();
        let mut predicates: Vec<Predicate> = Vec::new();
        for filter in &query.filters {
            let marginal: &Marginal = &marginals[filter.column];
            let mut add = |operator: Operator, rank: Rank| {
                let value: f32 = f32::from(rank) / f32::from(marginal.ranks());
                predicates.push(Predicate {
                    column: first_column + filter.column,
                    operator,
                    value,
                });
            };
            // Positions in the sorted column, so that ranks with no rows make no difference.
            let mut runs: Vec<(u64, u64)> = Vec::new();
            for span in filter.selection.spans() {
                match (
                    runs.last_mut(),
                    marginal.below(span.start),
                    marginal.below(span.end),
                ) {
                    (_, from, to) if from == to => {}
                    (Some(last), from, to) if last.1 == from => last.1 = to,
                    (_, from, to) => runs.push((from, to)),
                }
            }
            if runs.is_empty() {
                add(Operator::Greater, marginal.ranks());
            }
            for (from, to) in runs {
                let (first, last): (Rank, Rank) =
                    (marginal.rank_at(from), marginal.rank_at(to - 1));
                if first == last {
                    add(Operator::Equal, first);
                    continue;
                }
                if from > marginal.count(NULL_RANK) || (from > 0 && to == marginal.rows()) {
                    add(Operator::Greater, first);
                }
                if to < marginal.rows() {
                    add(Operator::Less, last);
                }
            }
        }
        Self {
            table,
            passing,
            predicates,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Input {
    pub scans: Vec<Scan>,
    /// Indexes among the network's joins.
    pub joins: Vec<usize>,
}

#[derive(Clone, Debug)]
pub struct Config {
    pub tables: usize,
    pub columns: usize,
    pub joins: usize,
    pub hidden: usize,
    /// The logarithm of the rows that an output of one stands for.
    pub log_largest: f32,
}

impl Config {
    fn widths(&self) -> [usize; 3] {
        [
            self.tables + SAMPLE_ROWS,
            self.columns + 4,
            self.joins.max(1),
        ]
    }

    fn layers(&self) -> Vec<(String, usize, usize)> {
        let mut layers: Vec<(String, usize, usize)> = Vec::new();
        for (module, width) in MODULES.iter().zip(self.widths()) {
            layers.push((format!("{module}.0"), width, self.hidden));
            layers.push((format!("{module}.1"), self.hidden, self.hidden));
        }
        layers.push(("output.0".to_owned(), 3 * self.hidden, self.hidden));
        layers.push(("output.1".to_owned(), self.hidden, 1));
        layers
    }

    /// Writes an input's elements into the three sets, and returns how many each got.
    fn encode(
        &self,
        input: &Input,
        owner: usize,
        [tables, predicates, joins]: &mut [Elements; 3],
    ) -> [usize; 3] {
        for scan in &input.scans {
            let row: &mut [f32] = tables.push(owner);
            row[scan.table] = 1.0;
            scan.passing
                .iter()
                .for_each(|&sampled| row[self.tables + usize::from(sampled)] = 1.0);
            for predicate in &scan.predicates {
                let row: &mut [f32] = predicates.push(owner);
                row[predicate.column] = 1.0;
                row[self.columns + predicate.operator as usize] = 1.0;
                row[self.columns + 3] = predicate.value;
            }
        }
        input
            .joins
            .iter()
            .for_each(|&join| joins.push(owner)[join] = 1.0);
        [
            input.scans.len(),
            input.scans.iter().map(|scan| scan.predicates.len()).sum(),
            input.joins.len(),
        ]
    }
}

impl super::Config for Config {
    type Network = Mscn;

    fn layout(&self) -> Vec<Spec> {
        let specs = |(name, inputs, outputs): (String, usize, usize)| {
            let spread: f32 = (inputs as f32).sqrt().recip();
            [
                Spec::new(&format!("{name}.weight"), &[inputs, outputs], 0.0, spread),
                Spec::new(&format!("{name}.bias"), &[1, outputs], 0.0, spread),
            ]
        };
        self.layers().into_iter().flat_map(specs).collect()
    }

    fn build(&self, weights: VarBuilder<'_>) -> Result<Mscn> {
        let layer = |(name, ..): (String, usize, usize)| {
            let own: VarBuilder<'_> = weights.pp(name);
            Ok(Linear {
                weight: own.get_unchecked("weight")?,
                bias: own.get_unchecked("bias")?,
            })
        };
        Ok(Mscn {
            config: self.clone(),
            layers: self
                .layers()
                .into_iter()
                .map(layer)
                .collect::<Result<_>>()?,
        })
    }
}

struct Linear {
    weight: Tensor,
    bias: Tensor,
}

impl Module for Linear {
    /// The bias is spread by a product, whose gradient candle finds far faster than a broadcast's.
    fn forward(&self, inputs: &Tensor) -> Result<Tensor> {
        let ones: Tensor = Tensor::ones((inputs.dim(0)?, 1), inputs.dtype(), inputs.device())?;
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
        let mut sets: [Elements; 3] = self.config.widths().map(Elements::new);
        let sizes: Vec<[usize; 3]> = inputs
            .iter()
            .enumerate()
            .map(|(owner, input)| self.config.encode(input, owner, &mut sets))
            .collect();
        let mut means: Vec<Tensor> = Vec::new();
        for (module, (set, layers)) in sets.into_iter().zip(self.layers.chunks(2)).enumerate() {
            let two_layers =
                |rows: &Tensor| rows.apply(&layers[0])?.relu()?.apply(&layers[1])?.relu();
            let sums: Tensor = set.pool((inputs.len(), self.config.hidden), device, two_layers)?;
            let share = |sizes: &[usize; 3]| {
                std::iter::repeat_n((sizes[module].max(1) as f32).recip(), self.config.hidden)
            };
            means.push((sums * matrix(&sizes, device, share)?)?);
        }
        let output: Tensor = Tensor::cat(&means, 1)?
            .apply(&self.layers[6])?
            .relu()?
            .apply(&self.layers[7])?;
        (candle_nn::ops::sigmoid(&output)? * f64::from(self.config.log_largest))?.squeeze(1)
    }
}

/// [`Mscn`] in plain Rust.
#[derive(Clone, Debug)]
pub struct Fast {
    config: Config,
    /// Each layer's weight and bias.
    layers: Vec<[Vec<f32>; 2]>,
}

impl Fast {
    pub fn new(config: &Config, weights: &Weights) -> Self {
        let layer = |(name, ..): (String, usize, usize)| {
            ["weight", "bias"].map(|part| weights.get(&format!("{name}.{part}")).to_vec())
        };
        Self {
            config: config.clone(),
            layers: config.layers().into_iter().map(layer).collect(),
        }
    }

    pub fn log_rows(&self, input: &Input) -> f32 {
        let linear = |layer: usize, inputs: &[f32]| {
            let [weight, bias] = &self.layers[layer];
            let mut outputs: Vec<f32> = bias.clone();
            kernels::add_weighted_rows(&mut outputs, inputs, weight);
            outputs
        };
        let relu =
            |units: Vec<f32>| -> Vec<f32> { units.into_iter().map(|unit| unit.max(0.0)).collect() };
        let mut sets: [Elements; 3] = self.config.widths().map(Elements::new);
        let sizes: [usize; 3] = self.config.encode(input, 0, &mut sets);
        let mut means: Vec<f32> = vec![0.0; 3 * self.config.hidden];
        for (module, mean) in means.chunks_exact_mut(self.config.hidden).enumerate() {
            for row in sets[module].rows() {
                let units: Vec<f32> = relu(linear(2 * module + 1, &relu(linear(2 * module, row))));
                kernels::add_weighted_rows(mean, &[(sizes[module] as f32).recip()], &units);
            }
        }
        let output: f32 = linear(7, &relu(linear(6, &means)))[0];
        self.config.log_largest / (1.0 + (-output).exp())
    }
}
