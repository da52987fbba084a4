//! What one training step minimises: the loss of a batch, computed a piece at a time so that threads can share it.

use candle_core::{DType, Device, Result, Tensor};
use monom_models::network::Network;
use monom_models::summary::Bounds;

use super::examples::{Example, PairExample, SplitExample};
use super::history::Totals;
use crate::comparable::Comparable;
use crate::loss;
use crate::options::{Architecture, Settings};

/// The queries in a piece of a batch on the CPU. It is fixed so that sums do not depend on the number of threads.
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
    pub splits: &'a [&'a SplitExample<I>],
}

impl<I> Batch<'_, I> {
    /// Splits the batch into pieces of equal size, each with at most `size` queries and `size` pairs.
    pub fn pieces(&self, size: usize) -> Vec<Self> {
        let Self {
            queries,
            pairs,
            splits,
        } = *self;
        let count = queries.len().max(pairs.len()).div_ceil(size);
        let range =
            |length: usize, index: usize| length * index / count..length * (index + 1) / count;
        let piece = |index| Self {
            queries: &queries[range(queries.len(), index)],
            pairs: &pairs[range(pairs.len(), index)],
            splits: &splits[range(splits.len(), index)],
        };
        (0..count).map(piece).collect()
    }

    /// Returns the queries' inputs, then each pair's loose query, then each pair's tight one, and likewise the three
    /// queries of each split.
    fn inputs(&self) -> Vec<&I> {
        let queries = self.queries.iter().map(|example| &example.query.input);
        let loose = self.pairs.iter().map(|pair| &pair.inputs.loose);
        let tight = self.pairs.iter().map(|pair| &pair.inputs.tight);
        let parts = (0..3).flat_map(|part| self.splits.iter().map(move |all| &all[part].input));
        queries.chain(loose).chain(tight).chain(parts).collect()
    }
}

pub struct PieceLoss {
    /// The piece's contribution to the batch's loss, which is the sum over its pieces.
    pub objective: Tensor,
    pub totals: PendingTotals,
}

/// A piece's [`Totals`], still on the device. Reading them from a GPU waits for all of its work, so that is put off.
pub struct PendingTotals {
    /// The sum of the Q-errors, and that of the regulariser's terms.
    sums: Tensor,
    queries: usize,
    pairs: usize,
}

impl PendingTotals {
    /// Reads the totals of any number of pieces at once, and adds them up.
    pub fn read(pieces: &[Self]) -> Result<Totals> {
        let mut totals = Totals::default();
        if pieces.is_empty() {
            return Ok(totals);
        }
        let sums = Vec::from_iter(pieces.iter().map(|piece| &piece.sums));
        for (piece, sums) in pieces
            .iter()
            .zip(Tensor::stack(&sums, 0)?.to_vec2::<f32>()?)
        {
            totals.add(Totals {
                q_errors: sums[0].into(),
                queries: piece.queries,
                regularisers: sums[1].into(),
                pairs: piece.pairs,
            });
        }
        Ok(totals)
    }
}

pub struct Objective<'a, N> {
    pub network: N,
    pub settings: &'a Settings,
    pub device: Device,
}

impl<N: Network> Objective<'_, N> {
    /// Returns the most queries in a piece of a batch. A GPU takes the whole batch, since it starts as many kernels for a
    /// small piece as for a large one.
    pub fn piece_size(&self) -> usize {
        match self.device {
            Device::Cpu => PIECE_QUERIES / self.settings.hidden.div_ceil(PIECE_UNITS),
            _ => usize::MAX,
        }
    }

    /// Returns the piece's contribution to the batch's mean Q-error plus its weighted mean regulariser and inconsistency.
    pub fn piece_loss(
        &self,
        piece: &Batch<'_, N::Input>,
        batch: &Batch<'_, N::Input>,
    ) -> Result<PieceLoss> {
        let (queries, pairs) = (piece.queries.len(), piece.pairs.len());
        let log_rows = self.network.log_rows(&piece.inputs())?;
        let mut objective = Tensor::zeros((), DType::F32, &self.device)?;
        let (mut all_q_errors, mut all_terms) = (objective.clone(), objective.clone());
        if queries > 0 {
            let q_errors = self.q_errors(piece.queries, &log_rows.narrow(0, 0, queries)?)?;
            all_q_errors = q_errors.detach().sum_all()?;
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
            all_terms = terms.detach();
            let weight = self.settings.lambda / batch.pairs.len() as f64;
            objective = (objective + (terms * weight)?)?;
        }
        if !piece.splits.is_empty() {
            let log_rows = log_rows.narrow(0, queries + 2 * pairs, 3 * piece.splits.len())?;
            let terms = self.inconsistency(piece.splits, &log_rows)?.sum_all()?;
            let weight = self.settings.consistency / batch.splits.len() as f64;
            objective = (objective + (terms * weight)?)?;
        }
        let totals = PendingTotals {
            sums: Tensor::stack(&[all_q_errors, all_terms], 0)?,
            queries,
            pairs,
        };
        Ok(PieceLoss { objective, totals })
    }

    /// Returns each split's term, from estimates that are clamped to their bounds as the planner's are.
    fn inconsistency(
        &self,
        splits: &[&SplitExample<N::Input>],
        log_rows: &Tensor,
    ) -> Result<Tensor> {
        let logs = |bound: fn(Bounds) -> f64| {
            let parts = (0..3).flat_map(|part| splits.iter().map(move |all| all[part].bounds));
            let logs = parts.map(|bounds| bound(bounds).clamp(NO_FLOOR, NO_CEILING).ln() as f32);
            Tensor::from_iter(logs, &self.device)
        };
        let clamped = log_rows
            .maximum(&logs(|bounds| bounds.min)?)?
            .minimum(&logs(|bounds| bounds.max)?)?;
        let parts = clamped.exp()?.chunk(3, 0)?;
        loss::inconsistency([&parts[0], &parts[1], &parts[2]])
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
