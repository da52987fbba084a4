//! The training loop of every network: Adam over shuffled batches.

use std::time::Instant;

use candle_core::backprop::GradStore;
use candle_core::{DType, Var};
use candle_nn::{AdamW, Optimizer, ParamsAdamW, VarBuilder};
use monom_models::network::{Config, Network, Weights};
use rand::seq::SliceRandom;

use super::examples::{Dataset, Examples};
use super::history::{Epoch, Totals};
use super::objective::{Batch, Objective, PendingTotals, PieceLoss};
use crate::context::{Context, Stream, random};
use crate::device;
use crate::error::{Cause, Error, Result};
use crate::options::{Architecture, Settings};

/// The learning rate of the MSCN paper.
const CLASSIC_RATE: f64 = 0.001;
/// The monotone network's initial learning rate, which decays to zero along a cosine.
const MONOTONE_RATE: f64 = 0.02;
/// Queries in a batch for each pair. A monotone network never misorders a pair, so it needs few.
const MONOTONE_QUERIES_PER_PAIR: usize = 16;
/// Queries for each split of the consistency term, in the training data and in a batch.
pub const QUERIES_PER_SPLIT: usize = 8;

/// A network's final weights, and the losses of each epoch.
pub struct Fitted {
    pub weights: Weights,
    pub history: Vec<Epoch>,
}

/// Trains a network from seeded weights. The result does not depend on the number of threads. Fails if a loss or a
/// weight diverges.
pub fn fit<C: Config, I: Sync>(
    context: Context<'_>,
    config: &C,
    settings: &Settings,
    dataset: &Dataset<I>,
) -> Result<Fitted>
where
    C::Network: Network<Input = I>,
{
    // If a query's bounds fix its count, the network is never asked about it, so there is nothing to learn.
    let mut queries: Vec<_> = dataset.training.queries.iter().collect();
    queries.retain(|example| !example.query.bounds.is_exact());
    let mut pairs = Vec::new();
    if settings.lambda > 0.0 {
        pairs.extend(&dataset.training.pairs);
    }
    let mut splits: Vec<_> = dataset.training.splits.iter().collect();
    splits.retain(|all| !all.iter().all(|query| query.bounds.is_exact()));
    let split_batch_size = settings.batch_size.div_ceil(QUERIES_PER_SPLIT);
    let pair_batch_size = match settings.architecture {
        Architecture::Monotone => settings.batch_size.div_ceil(MONOTONE_QUERIES_PER_PAIR),
        Architecture::Classic => settings.batch_size,
    };
    // Separate streams, so that the batches of queries are the same whatever the weights of the other terms.
    let mut query_order = random(settings.seed, Stream::Batches);
    let mut pair_order = random(!settings.seed, Stream::Batches);
    let mut split_order = random(!settings.seed, Stream::Splits);

    let mut weights = Weights::initial(config, &mut random(settings.seed, Stream::Weights));
    let steps = settings.epochs * queries.len().div_ceil(settings.batch_size);
    let mut descent = Descent::new(context, config, settings, &weights, steps)?;
    let mut history = Vec::new();
    for _ in 0..settings.epochs {
        let started = Instant::now();
        queries.shuffle(&mut query_order);
        pairs.shuffle(&mut pair_order);
        let mut pair_batches = pairs.chunks(pair_batch_size).cycle();
        splits.shuffle(&mut split_order);
        let mut split_batches = splits.chunks(split_batch_size).cycle();
        let mut totals = Vec::new();
        for queries in queries.chunks(settings.batch_size) {
            let pairs = pair_batches.next().unwrap_or_default();
            let splits = split_batches.next().unwrap_or_default();
            descent.step(
                &Batch {
                    queries,
                    pairs,
                    splits,
                },
                &mut totals,
            )?;
        }
        let training = PendingTotals::read(&totals)?.mean(settings.lambda);
        let validation = descent.evaluate(&dataset.validation)?.mean(settings.lambda);
        if !(training.loss + validation.loss).is_finite() {
            return Err(diverged());
        }
        history.push(Epoch {
            training,
            validation,
            seconds: started.elapsed().as_secs_f64(),
        });
    }
    for (array, variable) in weights.arrays.values_mut().zip(&descent.variables) {
        array.values = variable.flatten_all()?.to_vec1()?.into();
    }
    weights.check(config).map_err(|_| diverged())?;
    Ok(Fitted { weights, history })
}

/// The state of gradient descent: the network, its optimiser and the steps taken.
struct Descent<'a, N> {
    context: Context<'a>,
    objective: Objective<'a, N>,
    /// The network's weights, in the order of their names.
    variables: Vec<Var>,
    adam: AdamW,
    steps_done: usize,
    steps: usize,
}

impl<'a, N: Network> Descent<'a, N> {
    fn new(
        context: Context<'a>,
        config: &impl Config<Network = N>,
        settings: &'a Settings,
        weights: &Weights,
        steps: usize,
    ) -> Result<Self> {
        let device = device::open(settings.device)?;
        let mut tensors = weights.tensors(&device)?;
        let mut variables = Vec::new();
        for name in weights.arrays.keys() {
            let variable = Var::from_tensor(&tensors[name])?;
            tensors.insert(name.clone(), variable.as_tensor().clone());
            variables.push(variable);
        }
        let network = config.build(VarBuilder::from_tensors(tensors, DType::F32, &device))?;
        let parameters = ParamsAdamW {
            lr: CLASSIC_RATE,
            weight_decay: 0.0,
            ..ParamsAdamW::default()
        };
        Ok(Self {
            context,
            objective: Objective {
                network,
                settings,
                device,
            },
            adam: AdamW::new(variables.clone(), parameters)?,
            variables,
            steps_done: 0,
            steps,
        })
    }

    /// Takes one Adam step on the sum of the pieces' gradients, and adds their losses to `totals`.
    fn step(&mut self, batch: &Batch<'_, N::Input>, totals: &mut Vec<PendingTotals>) -> Result<()> {
        let mut sum = None;
        let with_gradients = |loss: PieceLoss| Ok((loss.objective.backward()?, loss.totals));
        self.for_each_piece(batch, with_gradients, |(gradients, piece_totals)| {
            totals.push(piece_totals);
            sum = Some(add_gradients(sum.take(), gradients, &self.variables)?);
            Ok(())
        })?;
        if self.objective.settings.architecture == Architecture::Monotone {
            let angle = std::f64::consts::PI * self.steps_done as f64 / self.steps as f64;
            self.adam
                .set_learning_rate(MONOTONE_RATE * angle.cos().midpoint(1.0));
        }
        if let Some(gradients) = sum {
            self.adam.step(&gradients)?;
        }
        self.steps_done += 1;
        Ok(())
    }

    /// Returns the losses of some examples, without changing a weight.
    fn evaluate(&self, examples: &Examples<N::Input>) -> Result<Totals> {
        let queries: Vec<_> = examples.queries.iter().collect();
        let pairs: Vec<_> = examples.pairs.iter().collect();
        let batch = Batch {
            queries: &queries,
            pairs: &pairs,
            splits: &[],
        };
        let mut totals = Vec::new();
        let add = |piece_totals| {
            totals.push(piece_totals);
            Ok(())
        };
        self.for_each_piece(&batch, |loss| Ok(loss.totals), add)?;
        Ok(PendingTotals::read(&totals)?)
    }

    /// Computes each piece's loss and passes it to `on_worker`, whose results go to `in_order` on this thread. Only one
    /// piece per worker is in memory at once, and a cancel is seen between pieces.
    fn for_each_piece<R: Send>(
        &self,
        batch: &Batch<'_, N::Input>,
        on_worker: impl Fn(PieceLoss) -> candle_core::Result<R> + Sync,
        mut in_order: impl FnMut(R) -> Result<()>,
    ) -> Result<()> {
        let (context, objective) = (self.context, &self.objective);
        let pieces = batch.pieces(objective.piece_size());
        for pieces in pieces.chunks(context.workers.count()) {
            context.progress("training", self.steps_done, self.steps)?;
            let compute = |piece: &Batch<'_, _>| on_worker(objective.piece_loss(piece, batch)?);
            for result in context.workers.map(pieces, compute) {
                in_order(result?)?;
            }
        }
        Ok(())
    }
}

/// Returns `gradients` plus the `sum` of the earlier pieces' gradients, for each variable.
fn add_gradients(
    sum: Option<GradStore>,
    mut gradients: GradStore,
    variables: &[Var],
) -> candle_core::Result<GradStore> {
    for variable in variables {
        if let Some(earlier) = sum.as_ref().and_then(|sum| sum.get(variable)) {
            let total = match gradients.get(variable) {
                Some(gradient) => (earlier + gradient)?,
                None => earlier.clone(),
            };
            // Without `detach`, the sum would keep every piece's activations alive.
            gradients.insert(variable, total.detach());
        }
    }
    Ok(gradients)
}

fn diverged() -> Error {
    Error::new(Cause::BadInput, "training diverged")
        .hint("Lower \"lambda\" or \"c\", or try another \"seed\".")
}
