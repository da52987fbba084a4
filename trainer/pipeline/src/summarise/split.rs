//! Splitting one cluster in two: the best result of EM from a few random starts.

use rand::{Rng, SeedableRng};

use super::points::{Points, SMOOTHING};
use crate::context::Random;

/// Random starts, and the rounds of EM that each gets.
const STARTS: usize = 4;
const ROUNDS: usize = 3;
/// The pairs of rows that a start draws in search of two that differ.
const START_DRAWS: usize = 8;
/// A smaller gain in log likelihood is only rounding.
const MIN_GAIN: f32 = 1e-2;
/// Splits are evaluated on at most this many of a cluster's rows.
const SUBSAMPLE_ROWS: usize = 512;

pub struct Split {
    /// The log likelihood gained per row, times the square root of the cluster's size.
    pub priority: f32,
    /// The rows that go to the new cluster.
    pub leaving: Vec<u32>,
}

/// Two clusters, as the log odds in favour of the second that each cell, and their sizes, contribute.
struct Halves {
    odds: Vec<f32>,
    size_odds: f32,
    /// The gain in the subsample's log likelihood over that of a single cluster.
    gain: f32,
}

impl Halves {
    fn prefers_second(&self, row: &[u16]) -> bool {
        let odds: f32 = row.iter().map(|&cell| self.odds[usize::from(cell)]).sum();
        odds + self.size_odds > 0.0
    }
}

/// Evenly spaced rows of a cluster, with the counts of the cells that they occupy.
struct Subsample<'a> {
    rows: Vec<&'a [u16]>,
    counts: Vec<u32>,
    occupied: Vec<usize>,
    prior: &'a [f32],
    /// `n ln n` for every count up to the number of rows.
    entropy_terms: Vec<f32>,
}

impl<'a> Subsample<'a> {
    fn new(points: &'a Points, members: &[u32], prior: &'a [f32]) -> Self {
        let spread_evenly = members
            .iter()
            .step_by(members.len().div_ceil(SUBSAMPLE_ROWS));
        let rows: Vec<_> = spread_evenly.map(|&row| points.row(row)).collect();
        let mut counts = vec![0; prior.len()];
        for &cell in rows.iter().copied().flatten() {
            counts[usize::from(cell)] += 1;
        }
        let entropy_term = |n: usize| n as f32 * (n.max(1) as f32).ln();
        Self {
            occupied: (0..counts.len()).filter(|&cell| counts[cell] > 0).collect(),
            entropy_terms: (0..=rows.len()).map(entropy_term).collect(),
            rows,
            counts,
            prior,
        }
    }

    /// Splits between two random rows, at a feature in which they differ, and improves on that by EM. Returns `None` if
    /// the rows drawn were all alike.
    fn random_halves(&self, random: &mut Random) -> Option<Halves> {
        let (feature, cut) = (0..START_DRAWS).find_map(|_| {
            let [a, b] = [(); 2].map(|()| self.rows[random.random_range(0..self.rows.len())]);
            let differing: Vec<_> = (0..a.len())
                .filter(|&feature| a[feature] != b[feature])
                .collect();
            let feature = *differing.get(random.random_range(0..differing.len().max(1)))?;
            Some((feature, a[feature].midpoint(b[feature])))
        })?;
        let mut halves = self.halves(|row| row[feature] > cut)?;
        for _ in 0..ROUNDS {
            let Some(refined) = self.halves(|row| halves.prefers_second(row)) else {
                break;
            };
            halves = refined;
        }
        Some(halves)
    }

    /// Returns the two clusters that `is_second` divides the rows into, or `None` if one would be empty.
    fn halves(&self, is_second: impl Fn(&[u16]) -> bool) -> Option<Halves> {
        let mut second: Vec<u32> = vec![0; self.counts.len()];
        let mut size = 0;
        for row in self.rows.iter().filter(|row| is_second(row)) {
            for &cell in *row {
                second[usize::from(cell)] += 1;
            }
            size += 1;
        }
        let (all, width) = (self.rows.len(), self.rows[0].len() as f32);
        if size == 0 || size == all {
            return None;
        }
        // The log likelihood of dividing `whole` items into `part` and the rest, at their own proportions.
        let log_likelihood = |part: usize, whole: usize| {
            self.entropy_terms[part] + self.entropy_terms[whole - part] - self.entropy_terms[whole]
        };
        let scale = ((all - size) as f32 + SMOOTHING) / (size as f32 + SMOOTHING);
        let mut halves = Halves {
            odds: vec![0.0; second.len()],
            size_odds: (size as f32 / (all - size) as f32).ln(),
            gain: (1.0 - width) * log_likelihood(size, all),
        };
        for &cell in &self.occupied {
            let (in_second, in_both) = (second[cell], self.counts[cell]);
            let smoothing = SMOOTHING * self.prior[cell];
            let in_first = in_both - in_second;
            let odds = scale * (in_second as f32 + smoothing) / (in_first as f32 + smoothing);
            halves.odds[cell] = odds.ln();
            halves.gain += log_likelihood(in_second as usize, in_both as usize);
        }
        Some(halves)
    }
}

/// Returns the best split of the cluster with these `members`, or `None` if no start gains anything.
pub fn best(points: &Points, members: &[u32], prior: &[f32], seed: u64) -> Option<Split> {
    let mut random = Random::seed_from_u64(seed);
    let subsample = Subsample::new(points, members, prior);
    let mut best: Option<Halves> = None;
    for halves in (0..STARTS).filter_map(|_| subsample.random_halves(&mut random)) {
        if best.as_ref().is_none_or(|best| halves.gain > best.gain) {
            best = Some(halves);
        }
    }
    let best = best.filter(|best| best.gain > MIN_GAIN)?;
    let leaving = members
        .iter()
        .copied()
        .filter(|&row| best.prefers_second(points.row(row)))
        .collect();
    Some(Split {
        priority: best.gain / subsample.rows.len() as f32 * (members.len() as f32).sqrt(),
        leaving,
    })
}
