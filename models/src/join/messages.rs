//! The messages of belief propagation: vectors that pass along a join tree. Each is computed once for a query, however
//! many sub-plans need it, and each is monotone in the soft bitmaps (except past an anti join).

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::forest::{JoinEnd, JoinKind};
use super::schema::{JoinSchema, JoinedTable, KeyCounts, NULL_BUCKET};
use crate::kernels;

/// The cap on a message's entries, which keeps products finite in single precision.
const MAX_ENTRY: f32 = 1e18;
/// The messages that are cached for one query; about 8 MB.
const CAPACITY: usize = 4096;

pub(super) type MessageId = usize;
pub(super) type MessageIds = SmallVec<[MessageId; 4]>;

/// How one message is computed from others, which is also its cache key.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Step {
    /// Member to node: for each bucket, the member's passing rows per key value, weighted by the input messages.
    Up(JoinEnd, MessageIds),
    /// Node to member: for each unit, the mean over its rows of the product of the input messages.
    Down(JoinEnd, MessageIds),
    /// For each bucket, the rows that one outer row produces, given an `Up` and a further selectivity (as bits).
    Match(JoinKind, JoinEnd, MessageId, u32),
    /// For each bucket, the sum of two messages that are each multiplied by a factor (as bits).
    Sum(JoinEnd, [(MessageId, u32); 2]),
}

impl Step {
    pub fn matching(kind: JoinKind, end: JoinEnd, up: MessageId, selectivity: f32) -> Self {
        Self::Match(kind, end, up, selectivity.to_bits())
    }

    /// The key whose counts the step reads.
    pub fn end(&self) -> JoinEnd {
        let (Self::Up(end, _) | Self::Down(end, _) | Self::Match(_, end, ..) | Self::Sum(end, _)) =
            self;
        *end
    }
}

/// The parts of a member that messages are computed from.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub schema: &'a JoinSchema,
    pub table: usize,
    /// The filter's selectivity in each unit, or `None` if all rows pass.
    pub weights: Option<&'a [f32]>,
}

impl<'a> Source<'a> {
    fn table(self) -> &'a JoinedTable {
        &self.schema.tables[self.table]
    }

    /// The rows in each unit.
    pub fn units(self) -> &'a [f32] {
        &self.table().units
    }

    fn counts(self, key: usize) -> &'a KeyCounts {
        &self.schema.keys[key].counts
    }

    /// The distinct values in each of a key's buckets.
    fn values(self, key: usize) -> &'a [f32] {
        &self.schema.groups[self.schema.keys[key].group]
    }
}

#[derive(Default)]
pub(super) struct Messages {
    ids: FxHashMap<Step, MessageId>,
    vectors: Vec<Vec<f32>>,
}

impl Messages {
    /// Empties the cache if it is over capacity, which invalidates every `MessageId`.
    pub fn evict_if_full(&mut self) {
        if self.vectors.len() > CAPACITY {
            *self = Self::default();
        }
    }

    /// Returns the ID of a step's message, computing the message unless it is cached.
    pub fn get(&mut self, step: Step, source: Source<'_>) -> MessageId {
        if let Some(&id) = self.ids.get(&step) {
            return id;
        }
        let key = step.end().key;
        let vector = match &step {
            Step::Up(_, inputs) => up(source, key, self.product(source.weights, inputs).as_deref()),
            Step::Down(_, inputs) => {
                down(source, key, self.product(None, inputs).unwrap_or_default())
            }
            &Step::Match(kind, _, up, bits) => {
                matches(source, key, kind, &self.vectors[up], f32::from_bits(bits))
            }
            Step::Sum(_, terms) => {
                let [left, right] = terms.map(|(id, bits)| {
                    self.vectors[id]
                        .iter()
                        .map(move |entry| entry * f32::from_bits(bits))
                });
                left.zip(right).map(|(left, right)| left + right).collect()
            }
        };
        self.vectors.push(vector);
        self.ids.insert(step, self.vectors.len() - 1);
        self.vectors.len() - 1
    }

    /// Returns the dot product of `sizes` with the element-wise product of `weights` and the input messages.
    pub fn total(&self, sizes: &[f32], weights: Option<&[f32]>, inputs: &[MessageId]) -> f64 {
        let product = self
            .product(weights, inputs)
            .unwrap_or_else(|| vec![1.0; sizes.len()]);
        f64::from(kernels::dot(&product, sizes))
    }

    /// Returns the element-wise product of `weights` and the input messages, or `None` if there are no factors.
    fn product(&self, weights: Option<&[f32]>, inputs: &[MessageId]) -> Option<Vec<f32>> {
        let mut factors = weights
            .into_iter()
            .chain(inputs.iter().map(|&id| self.vectors[id].as_slice()));
        let mut product = factors.next()?.to_vec();
        factors.for_each(|factor| kernels::multiply(&mut product, factor, MAX_ENTRY));
        Some(product)
    }
}

/// Computes a [`Step::Up`] message. The NULL bucket matches nothing, so it gets zero.
pub(super) fn up(source: Source<'_>, key: usize, weights: Option<&[f32]>) -> Vec<f32> {
    let (table, counts, values) = (source.table(), source.counts(key), source.values(key));
    let mut rows = match weights {
        None => counts.rows.clone(),
        Some(weights) if table.by_row => {
            let mut rows = vec![0.0; values.len()];
            for (&bucket, weight) in counts.cells.iter().zip(weights) {
                rows[usize::from(bucket)] += weight;
            }
            rows
        }
        Some(weights) => kernels::sum_weighted_bf16_rows(weights, &counts.cells),
    };
    rows.truncate(values.len());
    rows.iter_mut()
        .zip(values)
        .for_each(|(rows, values)| *rows = (*rows / values).min(MAX_ENTRY));
    rows[usize::from(NULL_BUCKET)] = 0.0;
    rows
}

/// Computes a [`Step::Down`] message, skipping the clusters in which no row passes.
fn down(source: Source<'_>, key: usize, mut message: Vec<f32>) -> Vec<f32> {
    let (table, counts) = (source.table(), source.counts(key));
    if table.by_row {
        let of_row = |&bucket: &u16| message[usize::from(bucket)];
        return counts.cells.iter().map(of_row).collect();
    }
    let mut sums = vec![0.0; table.units()];
    message.resize(KeyCounts::stride(message.len()), 0.0);
    let needed = source.weights.unwrap_or(&table.units);
    kernels::dot_bf16_rows(&mut sums, &counts.cells, &message, needed);
    sums.iter_mut()
        .zip(&table.units)
        .for_each(|(sum, size)| *sum = (*sum / size).min(MAX_ENTRY));
    sums
}

/// Computes a [`Step::Match`] message. A bucket's value occurs in the key with probability h = distinct / values, and
/// then has the bucket's mean degree d of rows, which each pass with probability p. A semi join keeps h (1 - (1 - p)^d)
/// of an outer row, and an anti join the rest. A left join makes max(1, passing rows + 1 - h).
pub(super) fn matches(
    source: Source<'_>,
    key: usize,
    kind: JoinKind,
    up: &[f32],
    selectivity: f32,
) -> Vec<f32> {
    let KeyCounts { rows, distinct, .. } = source.counts(key);
    let values = source.values(key);
    let of_bucket = |bucket: usize| -> f32 {
        let has_rows = (distinct[bucket] / values[bucket]).min(1.0);
        let passing = (up[bucket] * selectivity).min(MAX_ENTRY);
        if kind == JoinKind::Left {
            // This is exact for a unique key and, unlike the binomial mean, monotone in floating point.
            return (passing + (1.0 - has_rows)).max(1.0);
        }
        let matched = if passing == 0.0 || has_rows == 0.0 {
            0.0
        } else {
            let each_passes = f64::from((passing * values[bucket] / rows[bucket]).min(1.0));
            let degree = f64::from((rows[bucket] / distinct[bucket]).clamp(1.0, MAX_ENTRY));
            has_rows * -(degree * (-each_passes).ln_1p()).exp_m1() as f32
        };
        if kind == JoinKind::Semi {
            matched
        } else {
            1.0 - matched
        }
    };
    (0..values.len()).map(of_bucket).collect()
}
