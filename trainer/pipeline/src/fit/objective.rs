//! What one training step minimises: the loss of a batch, computed a piece at a time so that threads can share it.

use candle_core::{DType, Device, Result, Tensor};
use monom_models::network::Network;

use super::examples::{Example, PairExample};
use super::history::Totals;
use crate::comparable::Comparable;
use crate::loss;
use crate::options::{Architecture, Settings};

/// The queries in a piece of a batch. It is fixed so that sums do not depend on the number of threads.
const PIECE_QUERIES: usize = 128;
/// A network with more hidden units than this gets smaller pieces, since a cancel waits for a piece to finish.
const PIECE_UNITS: usize = 256;
/// Stand-ins for an absent bound, whose logarithms are finite.
const NO_FLOOR: f64 = 1e-20;
const NO_CEILING: f64 = 1e30;

/// The examples of one step, or a piece of them.
pub struct Batch<'a, I> {
    pub queries: &'a [&'a Example<I>],
    pub pairs: &'a [&'a PairExample<I>],
}

impl<I> Batch<'_, I> {
    /// Splits the batch into pieces of equal size, for a network of `hidden` units.
    pub fn pieces(&self, hidden: usize) -> Vec<Self> {
        let Self { queries, pairs } = *self;
        let size = PIECE_QUERIES / hidden.div_ceil(PIECE_UNITS);
        let count = queries.len().max(pairs.len()).div_ceil(size);
        let range =
            |length: usize, index: usize| length * index / count..length * (index + 1) / count;
        let piece = |index| Self {
            queries: &queries[range(queries.len(), index)],
            pairs: &pairs[range(pairs.len(), index)],
        };
        (0..count).map(piece).collect()
    }

    /// Returns the queries' inputs, then each pair's loose query, then each pair's tight one.
    fn inputs(&self) -> Vec<&I> {
        let queries = self.queries.iter().map(|example| &example.query.input);
        let loose = self.pairs.iter().map(|pair| &pair.inputs.loose);
        let tight = self.pairs.iter().map(|pair| &pair.inputs.tight);
        queries.chain(loose).chain(tight).collect()
    }
}

pub struct PieceLoss {
    /// The piece's contribution to the batch's loss, which is the sum over its pieces.
    pub objective: Tensor,
    pub totals: Totals,
}

pub struct Objective<'a, N> {
    pub network: N,
    pub settings: &'a Settings,
    pub device: Device,
}

impl<N: Network> Objective<'_, N> {
    /// Returns the piece's contribution to the batch's mean Q-error plus lambda times its mean regulariser.
    pub fn piece_loss(
        &self,
        piece: &Batch<'_, N::Input>,
        batch: &Batch<'_, N::Input>,
    ) -> Result<PieceLoss> {
        let (queries, pairs) = (piece.queries.len(), piece.pairs.len());
        let log_rows = self.network.log_rows(&piece.inputs())?;
        let mut totals = Totals {
            queries,
            pairs,
            ..Totals::default()
        };
        let mut objective = Tensor::zeros((), DType::F32, &self.device)?;
        if queries > 0 {
            let q_errors = self.q_errors(piece.queries, &log_rows.narrow(0, 0, queries)?)?;
            totals.q_errors = f64::from(q_errors.sum_all()?.to_scalar::<f32>()?);
            let minimised = match self.settings.architecture {
                Architecture::Monotone => loss::tempered(&q_errors)?,
                Architecture::Classic => q_errors,
            };
            objective = (minimised.sum_all()? / batch.queries.len() as f64)?;
        }
        if pairs > 0 {
            let estimates = Comparable {
                loose: log_rows.narrow(0, queries, pairs)?.exp()?,
                tight: log_rows.narrow(0, queries + pairs, pairs)?.exp()?,
            };
            let terms = self
                .regulariser(piece.pairs, estimates.as_ref())?
                .sum_all()?;
            totals.regularisers = f64::from(terms.to_scalar::<f32>()?);
            let weight = self.settings.lambda / batch.pairs.len() as f64;
            objective = (objective + (terms * weight)?)?;
        }
        Ok(PieceLoss { objective, totals })
    }

    /// Returns each query's Q-error. The planner clamps estimates to the query's bounds, but here a bound applies only
    /// if it equals the true count: then nothing is left to learn past it, and clamping stops the gradient.
    fn q_errors(&self, queries: &[&Example<N::Input>], log_rows: &Tensor) -> Result<Tensor> {
        let logs = |rows_of: fn(&Example<N::Input>) -> f64| {
            let logs = queries.iter().map(|example| rows_of(example).ln() as f32);
            Tensor::from_iter(logs, &self.device)
        };
        let clamped = log_rows.maximum(&logs(floor)?)?.minimum(&logs(ceiling)?)?;
        loss::q_errors(&clamped, &logs(truth)?)
    }

    fn regulariser(
        &self,
        pairs: &[&PairExample<N::Input>],
        estimates: Comparable<&Tensor>,
    ) -> Result<Tensor> {
        let widths = Comparable {
            loose: Tensor::from_iter(pairs.iter().map(|pair| pair.widths.loose), &self.device)?,
            tight: Tensor::from_iter(pairs.iter().map(|pair| pair.widths.tight), &self.device)?,
        };
        let Settings { distance, c, .. } = *self.settings;
        loss::regulariser(widths.as_ref(), estimates, distance, c)
    }
}

/// Returns the true count, raised to one so that it has a logarithm.
fn truth<I>(example: &Example<I>) -> f64 {
    example.rows.max(1.0)
}

/// Returns the true count if the query's lower bound reaches it, and otherwise no bound.
fn floor<I>(example: &Example<I>) -> f64 {
    if example.rows <= example.query.bounds.min.max(1.0) {
        truth(example)
    } else {
        NO_FLOOR
    }
}

/// Returns the true count if the query's upper bound equals it, and otherwise no bound.
fn ceiling<I>(example: &Example<I>) -> f64 {
    if example.rows >= example.query.bounds.max {
        truth(example)
    } else {
        NO_CEILING
    }
}
