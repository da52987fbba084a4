//! The vectors that pass along a join tree. Each is computed once for a query, however many of its
//! sub-plans need it, and each rises with the soft bitmaps (except past an anti join).

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::forest::{End, Kind};
use super::schema::{Counts, JoinSchema, JoinedTable, NULL_BUCKET};
use crate::kernels;

/// Keeps products finite in single precision.
const LARGEST: f32 = 1e18;
/// Vectors kept for one query; about 8 MB.
const CAPACITY: usize = 4096;

pub(super) type Id = usize;
pub(super) type Inputs = SmallVec<[Id; 4]>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Step {
    /// For each bucket, the member's passing rows per key value, weighted by vectors over its units.
    Up(End, Inputs),
    /// For each of the member's units, the mean over its rows of vectors over the buckets.
    Down(End, Inputs),
    /// For each bucket, what an outer row becomes given an `Up`, thinned by a share (as bits).
    Match(Kind, End, Id, u32),
}

impl Step {
    pub fn matching(kind: Kind, end: End, up: Id, share: f32) -> Self {
        Self::Match(kind, end, up, share.to_bits())
    }

    /// The key whose counts the step reads.
    pub fn end(&self) -> End {
        let (Self::Up(end, _) | Self::Down(end, _) | Self::Match(_, end, ..)) = self;
        *end
    }
}

/// A member as the messages see it.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub schema: &'a JoinSchema,
    pub table: usize,
    /// The passing share of each unit; `None` if all rows pass.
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

    fn counts(self, key: usize) -> &'a Counts {
        &self.schema.keys[key].counts
    }

    /// The distinct values in each of a key's buckets.
    fn values(self, key: usize) -> &'a [f32] {
        &self.schema.groups[self.schema.keys[key].group]
    }
}

#[derive(Default)]
pub(super) struct Messages {
    known: FxHashMap<Step, Id>,
    vectors: Vec<Vec<f32>>,
}

impl Messages {
    /// Forgets every vector if there are too many. No `Id` may be held across this.
    pub fn make_room(&mut self) {
        if self.vectors.len() > CAPACITY {
            *self = Self::default();
        }
    }

    pub fn get(&mut self, step: Step, source: Source<'_>) -> Id {
        if let Some(&id) = self.known.get(&step) {
            return id;
        }
        let vector = match &step {
            Step::Up(end, inputs) => up(
                source,
                end.key,
                self.product(source.weights, inputs).as_deref(),
            ),
            Step::Down(end, inputs) => down(
                source,
                end.key,
                self.product(None, inputs).unwrap_or_default(),
            ),
            Step::Match(kind, end, up, share) => matches(
                source,
                end.key,
                *kind,
                &self.vectors[*up],
                f32::from_bits(*share),
            ),
        };
        self.vectors.push(vector);
        self.known.insert(step, self.vectors.len() - 1);
        self.vectors.len() - 1
    }

    /// The sum over `sizes` of the product of `weights` and the inputs.
    pub fn total(&self, sizes: &[f32], weights: Option<&[f32]>, inputs: &[Id]) -> f64 {
        let product = self
            .product(weights, inputs)
            .unwrap_or_else(|| vec![1.0; sizes.len()]);
        f64::from(kernels::dot(&product, sizes))
    }

    fn product(&self, weights: Option<&[f32]>, inputs: &[Id]) -> Option<Vec<f32>> {
        let mut factors = weights
            .into_iter()
            .chain(inputs.iter().map(|&id| self.vectors[id].as_slice()));
        let mut product = factors.next()?.to_vec();
        factors.for_each(|factor| kernels::multiply(&mut product, factor, LARGEST));
        Some(product)
    }
}

fn up(source: Source<'_>, key: usize, weights: Option<&[f32]>) -> Vec<f32> {
    let (table, counts, values) = (source.table(), source.counts(key), source.values(key));
    let mut rows = match weights {
        None => counts.rows.clone(),
        Some(weights) if table.by_row => {
            let mut rows = vec![0.0; values.len()];
            counts
                .cells
                .iter()
                .zip(weights)
                .for_each(|(&bucket, weight)| rows[usize::from(bucket)] += weight);
            rows
        }
        Some(weights) => kernels::sum_weighted_half_rows(weights, &counts.cells),
    };
    rows.truncate(values.len());
    rows.iter_mut()
        .zip(values)
        .for_each(|(rows, values)| *rows = (*rows / values).min(LARGEST));
    rows[usize::from(NULL_BUCKET)] = 0.0;
    rows
}

fn down(source: Source<'_>, key: usize, mut message: Vec<f32>) -> Vec<f32> {
    let (table, counts) = (source.table(), source.counts(key));
    if table.by_row {
        return counts
            .cells
            .iter()
            .map(|&bucket| message[usize::from(bucket)])
            .collect();
    }
    let mut sums = vec![0.0; table.units()];
    message.resize(Counts::stride(message.len()), 0.0);
    kernels::dot_half_rows(
        &mut sums,
        &counts.cells,
        &message,
        source.weights.unwrap_or(&table.units),
    );
    sums.iter_mut()
        .zip(&table.units)
        .for_each(|(sum, size)| *sum = (*sum / size).min(LARGEST));
    sums
}

/// A value has rows with the chance `present / values`. If it has, they are as many as the bucket's
/// mean degree, and each passes on its own.
fn matches(source: Source<'_>, key: usize, kind: Kind, up: &[f32], share: f32) -> Vec<f32> {
    let Counts { rows, present, .. } = source.counts(key);
    let values = source.values(key);
    let of_bucket = |bucket: usize| -> f32 {
        let has_rows = (present[bucket] / values[bucket]).min(1.0);
        let passing = (up[bucket] * share).min(LARGEST);
        if kind == Kind::Left {
            // Exact for a unique key, and unlike the mean over a binomial it rises in floating point.
            return (passing + (1.0 - has_rows)).max(1.0);
        }
        let matched = if passing == 0.0 || has_rows == 0.0 {
            0.0
        } else {
            let each_passes = f64::from((passing * values[bucket] / rows[bucket]).min(1.0));
            let degree = f64::from((rows[bucket] / present[bucket]).clamp(1.0, LARGEST));
            has_rows * -(degree * (-each_passes).ln_1p()).exp_m1() as f32
        };
        if kind == Kind::Semi {
            matched
        } else {
            1.0 - matched
        }
    };
    (0..values.len()).map(of_bucket).collect()
}
