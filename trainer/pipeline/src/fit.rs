//! The one training loop, for every network.

use std::collections::HashMap;
use std::time::Instant;

use candle_core::backprop::GradStore;
use candle_core::{DType, Device, Tensor, Var};
use candle_nn::{AdamW, Optimizer, ParamsAdamW, VarBuilder};
use monom_models::network::{Config, Network, Weights};
use monom_models::summary::Bounds;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use crate::context::{Context, Stream, random};
use crate::error::{Cause, Error, Result};
use crate::loss;
use crate::options::{Architecture, Settings};

/// Batches are cut into pieces of this size, whatever the number of threads.
const PIECE: usize = 128;
/// A network with more units gets smaller pieces, since a cancel waits for one.
const PIECE_UNITS: usize = 256;
/// The published rate, and the one from which the monotone network's falls along a cosine.
const CLASSIC_RATE: f64 = 0.001;
const MONOTONE_RATE: f64 = 0.02;
/// Queries in a batch for each pair. A monotone network breaks no pair, so it sees few.
const MONOTONE_QUERIES_PER_PAIR: usize = 16;

pub struct Example<I> {
    pub input: I,
    pub rows: f64,
    /// What the served estimate is clamped to.
    pub bounds: Bounds,
}

/// A loose query, then a tight one.
pub struct PairExample<I> {
    pub inputs: [I; 2],
    pub widths: [f32; 2],
}

pub struct Examples<I> {
    pub queries: Vec<Example<I>>,
    pub pairs: Vec<PairExample<I>>,
}

/// The loss is the mean Q-error plus lambda times the regulariser.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Loss {
    pub loss: f64,
    pub q_error: f64,
    pub regulariser: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Epoch {
    pub training: Loss,
    pub validation: Loss,
    pub seconds: f64,
}

/// Sums of the two parts over some queries and pairs.
#[derive(Clone, Copy, Default)]
struct Totals {
    q_errors: f64,
    queries: usize,
    terms: f64,
    pairs: usize,
}

impl Totals {
    fn add(&mut self, other: Self) {
        self.q_errors += other.q_errors;
        self.queries += other.queries;
        self.terms += other.terms;
        self.pairs += other.pairs;
    }

    fn mean(self, lambda: f64) -> Loss {
        let q_error: f64 = if self.queries == 0 {
            1.0
        } else {
            self.q_errors / self.queries as f64
        };
        let regulariser: f64 = self.terms / self.pairs.max(1) as f64;
        Loss {
            loss: q_error + lambda * regulariser,
            q_error,
            regulariser,
        }
    }
}

struct Piece<'a, I> {
    queries: &'a [&'a Example<I>],
    pairs: &'a [&'a PairExample<I>],
}

fn pieces<'a, I>(
    queries: &'a [&'a Example<I>],
    pairs: &'a [&'a PairExample<I>],
    hidden: usize,
) -> Vec<Piece<'a, I>> {
    let size: usize = PIECE / hidden.div_ceil(PIECE_UNITS);
    let count: usize = queries.len().max(pairs.len()).div_ceil(size);
    let part = |length: usize, at: usize| length * at / count..length * (at + 1) / count;
    (0..count)
        .map(|at| Piece {
            queries: &queries[part(queries.len(), at)],
            pairs: &pairs[part(pairs.len(), at)],
        })
        .collect()
}

struct Objective<'a, N> {
    network: N,
    settings: &'a Settings,
    device: Device,
}

impl<N: Network> Objective<'_, N> {
    /// The piece's share of the loss of a batch of `sizes` queries and pairs.
    fn of(
        &self,
        piece: &Piece<'_, N::Input>,
        sizes: [usize; 2],
    ) -> candle_core::Result<(Tensor, Totals)> {
        let (queries, pairs): (usize, usize) = (piece.queries.len(), piece.pairs.len());
        let mut inputs: Vec<&N::Input> =
            piece.queries.iter().map(|example| &example.input).collect();
        inputs
            .extend((0..2).flat_map(|side| piece.pairs.iter().map(move |pair| &pair.inputs[side])));
        let logs: Tensor = self.network.log_rows(&inputs)?;
        let mut totals: Totals = Totals {
            queries,
            pairs,
            ..Totals::default()
        };
        let mut objective: Tensor = Tensor::zeros((), DType::F32, &self.device)?;
        if queries > 0 {
            let log_of = |value: &dyn Fn(&Example<N::Input>) -> f64| {
                Tensor::from_iter(
                    piece
                        .queries
                        .iter()
                        .map(|example| value(example).ln() as f32),
                    &self.device,
                )
            };
            // Past a bound the served estimate stops moving. Only where that bound is the truth
            // is nothing left to learn, so only there does the gradient stop too.
            let least = |own: &Example<N::Input>| {
                if own.rows <= own.bounds.least.max(1.0) {
                    own.rows.max(1.0)
                } else {
                    1e-20
                }
            };
            let most = |own: &Example<N::Input>| {
                if own.rows >= own.bounds.most {
                    own.rows.max(1.0)
                } else {
                    1e30
                }
            };
            let served: Tensor = logs
                .narrow(0, 0, queries)?
                .maximum(&log_of(&least)?)?
                .minimum(&log_of(&most)?)?;
            let q_errors: Tensor = loss::q_errors(&served, &log_of(&|own| own.rows.max(1.0))?)?;
            totals.q_errors = f64::from(q_errors.sum_all()?.to_scalar::<f32>()?);
            let minimised: Tensor = match self.settings.architecture {
                Architecture::Monotone => loss::tempered(&q_errors)?,
                Architecture::Classic => q_errors,
            };
            objective = (minimised.sum_all()? / sizes[0] as f64)?;
        }
        if pairs > 0 {
            let widths = |side: usize| {
                Tensor::from_iter(
                    piece.pairs.iter().map(|pair| pair.widths[side]),
                    &self.device,
                )
            };
            let rows = |side: usize| logs.narrow(0, queries + side * pairs, pairs)?.exp();
            let Settings {
                distance,
                c,
                lambda,
                ..
            } = *self.settings;
            let terms: Tensor = loss::regulariser(
                [&widths(0)?, &widths(1)?],
                [&rows(0)?, &rows(1)?],
                distance,
                c,
            )?
            .sum_all()?;
            totals.terms = f64::from(terms.to_scalar::<f32>()?);
            objective = (objective + (terms * (lambda / sizes[1] as f64))?)?;
        }
        Ok((objective, totals))
    }
}

/// Trains from seeded weights, and gives the last ones with each epoch's losses.
pub fn fit<C: Config, I: Sync>(
    context: Context<'_>,
    config: &C,
    settings: &Settings,
    training: &Examples<I>,
    validation: &Examples<I>,
) -> Result<(Weights, Vec<Epoch>)>
where
    C::Network: Network<Input = I>,
{
    let device: Device = settings.open_device()?;
    let mut weights: Weights =
        Weights::initial(config, &mut random(settings.seed, Stream::Weights));
    let initial: HashMap<String, Tensor> = weights.tensors(&device)?;
    let variables: Vec<Var> = weights
        .0
        .keys()
        .map(|name| Var::from_tensor(&initial[name]))
        .collect::<Result<_, _>>()?;
    let tensors = weights.0.keys().cloned().zip(
        variables
            .iter()
            .map(|variable| variable.as_tensor().clone()),
    );
    let network: C::Network = config.build(VarBuilder::from_tensors(
        tensors.collect(),
        DType::F32,
        &device,
    ))?;
    let objective: Objective<'_, C::Network> = Objective {
        network,
        settings,
        device,
    };
    let parameters: ParamsAdamW = ParamsAdamW {
        lr: CLASSIC_RATE,
        weight_decay: 0.0,
        ..ParamsAdamW::default()
    };
    let mut adam: AdamW = AdamW::new(variables.clone(), parameters)?;

    let is_monotone: bool = settings.architecture == Architecture::Monotone;
    let mut queries: Vec<&Example<I>> = training
        .queries
        .iter()
        .filter(|own| !own.bounds.is_exact())
        .collect();
    let mut pairs: Vec<&PairExample<I>> = training
        .pairs
        .iter()
        .filter(|_| settings.lambda > 0.0)
        .collect();
    let pair_batch: usize = settings.batch_size.div_ceil(if is_monotone {
        MONOTONE_QUERIES_PER_PAIR
    } else {
        1
    });
    let held_queries: Vec<&Example<I>> = validation.queries.iter().collect();
    let held_pairs: Vec<&PairExample<I>> = validation.pairs.iter().collect();
    let steps: usize = settings.epochs * queries.len().div_ceil(settings.batch_size);
    // Two streams, so that the batches of queries are the same at every lambda.
    let (mut query_order, mut pair_order) = (
        random(settings.seed, Stream::Batches),
        random(!settings.seed, Stream::Batches),
    );
    let mut history: Vec<Epoch> = Vec::new();
    let mut step: usize = 0;
    let report = |step: usize| {
        context
            .monitor
            .progress("training", step as u64, steps as u64)
    };
    for _ in 0..settings.epochs {
        let started: Instant = Instant::now();
        queries.shuffle(&mut query_order);
        pairs.shuffle(&mut pair_order);
        let mut pair_batches = pairs.chunks(pair_batch).cycle();
        let mut trained: Totals = Totals::default();
        for batch in queries.chunks(settings.batch_size) {
            let pairs: &[&PairExample<I>] = pair_batches.next().unwrap_or_default();
            let mut sum: Option<GradStore> = None;
            for some in pieces(batch, pairs, settings.hidden).chunks(context.workers.count()) {
                report(step)?;
                for result in context.workers.map(some, |piece| {
                    let (loss, totals) = objective.of(piece, [batch.len(), pairs.len()])?;
                    loss.backward().map(|gradients| (gradients, totals))
                }) {
                    let (gradients, totals) = result?;
                    trained.add(totals);
                    sum = Some(added(sum, gradients, &variables)?);
                }
            }
            if is_monotone {
                let turn: f64 = std::f64::consts::PI * step as f64 / steps as f64;
                adam.set_learning_rate(MONOTONE_RATE * turn.cos().midpoint(1.0));
            }
            sum.map_or(Ok(()), |gradients| adam.step(&gradients))?;
            step += 1;
        }
        let mut held: Totals = Totals::default();
        for some in
            pieces(&held_queries, &held_pairs, settings.hidden).chunks(context.workers.count())
        {
            report(step)?;
            for result in context
                .workers
                .map(some, |piece| objective.of(piece, [1, 1]))
            {
                held.add(result?.1);
            }
        }
        let (training, validation): (Loss, Loss) =
            (trained.mean(settings.lambda), held.mean(settings.lambda));
        if !(training.loss + validation.loss).is_finite() {
            return Err(diverged());
        }
        history.push(Epoch {
            training,
            validation,
            seconds: started.elapsed().as_secs_f64(),
        });
    }
    for (array, variable) in weights.0.values_mut().zip(&variables) {
        array.values = variable.flatten_all()?.to_vec1()?;
    }
    weights.check(config).map_err(|_| diverged())?;
    Ok((weights, history))
}

fn added(
    sum: Option<GradStore>,
    mut gradients: GradStore,
    variables: &[Var],
) -> candle_core::Result<GradStore> {
    for variable in variables {
        if let Some(before) = sum.as_ref().and_then(|sum| sum.get(variable)) {
            let total: Tensor = gradients
                .get(variable)
                .map_or_else(|| Ok(before.clone()), |own| before + own)?;
            // Or the sum would keep every piece's activations alive.
            gradients.insert(variable, total.detach());
        }
    }
    Ok(gradients)
}

fn diverged() -> Error {
    Error::new(Cause::BadInput, "training diverged")
        .hint("Lower \"lambda\" or \"c\", or try another \"seed\".")
}
