//! The best of a few ways to cut one cluster in two.

use rand::{Rng, SeedableRng};

use super::cluster::{Points, SMOOTHING};
use crate::context::Random;

const TRIES: usize = 4;
const ROUNDS: usize = 3;
/// Splits are judged on at most this many of a cluster's rows.
const TRIAL_ROWS: usize = 512;

pub struct Split {
    /// The likelihood gained per row, times the square root of the cluster's size.
    pub worth: f32,
    pub leaving: Vec<u32>,
}

/// Two clusters, as the log odds that each cell, and the sizes, give for the second.
struct Halves {
    odds: Vec<f32>,
    size_odds: f32,
    gain: f32,
}

impl Halves {
    fn prefers_second(&self, row: &[u16]) -> bool {
        row.iter()
            .map(|&cell| self.odds[usize::from(cell)])
            .sum::<f32>()
            + self.size_odds
            > 0.0
    }
}

/// A cluster's trial rows, with the counts of the cells that they occupy.
struct Trial<'a> {
    rows: Vec<&'a [u16]>,
    counts: Vec<u32>,
    occupied: Vec<usize>,
    prior: &'a [f32],
    /// `n ln n` for every count up to the number of rows.
    entropy_terms: Vec<f32>,
}

impl Trial<'_> {
    fn halves(&self, is_second: impl Fn(&[u16]) -> bool) -> Option<Halves> {
        let mut second: Vec<u32> = vec![0; self.counts.len()];
        let mut size: usize = 0;
        for row in self.rows.iter().filter(|row| is_second(row)) {
            row.iter().for_each(|&cell| second[usize::from(cell)] += 1);
            size += 1;
        }
        let (all, width): (usize, f32) = (self.rows.len(), self.rows[0].len() as f32);
        if size == 0 || size == all {
            return None;
        }
        let spread = |part: usize, whole: usize| {
            self.entropy_terms[part] + self.entropy_terms[whole - part] - self.entropy_terms[whole]
        };
        let scale: f32 = ((all - size) as f32 + SMOOTHING) / (size as f32 + SMOOTHING);
        let mut halves: Halves = Halves {
            odds: vec![0.0; second.len()],
            size_odds: (size as f32 / (all - size) as f32).ln(),
            gain: (1.0 - width) * spread(size, all),
        };
        for &cell in &self.occupied {
            let (own, both, smoothing) = (
                second[cell],
                self.counts[cell],
                SMOOTHING * self.prior[cell],
            );
            halves.odds[cell] =
                (scale * (own as f32 + smoothing) / ((both - own) as f32 + smoothing)).ln();
            halves.gain += spread(own as usize, both as usize);
        }
        Some(halves)
    }
}

pub fn best(points: &Points, members: &[u32], prior: &[f32], seed: u64) -> Option<Split> {
    let mut random: Random = Random::seed_from_u64(seed);
    let rows: Vec<&[u16]> = members
        .iter()
        .step_by(members.len().div_ceil(TRIAL_ROWS))
        .map(|&row| points.row(row))
        .collect();
    let mut counts: Vec<u32> = vec![0; prior.len()];
    rows.iter()
        .copied()
        .flatten()
        .for_each(|&cell| counts[usize::from(cell)] += 1);
    let occupied: Vec<usize> = (0..counts.len()).filter(|&cell| counts[cell] > 0).collect();
    let entropy_terms: Vec<f32> = (0..=rows.len())
        .map(|n| n as f32 * (n.max(1) as f32).ln())
        .collect();
    let trial: Trial<'_> = Trial {
        rows,
        counts,
        occupied,
        prior,
        entropy_terms,
    };

    let mut best: Option<Halves> = None;
    for _ in 0..TRIES {
        // A start that cuts between two rows, at a feature in which they differ.
        let Some((feature, cut)) = (0..8).find_map(|_| {
            let [a, b] = [(); 2].map(|()| trial.rows[random.random_range(0..trial.rows.len())]);
            let differing: Vec<usize> = (0..a.len())
                .filter(|&feature| a[feature] != b[feature])
                .collect();
            let feature: usize = *differing.get(random.random_range(0..differing.len().max(1)))?;
            Some((feature, a[feature].midpoint(b[feature])))
        }) else {
            continue;
        };
        let Some(mut halves) = trial.halves(|row| row[feature] > cut) else {
            continue;
        };
        for _ in 0..ROUNDS {
            let Some(refined) = trial.halves(|row| halves.prefers_second(row)) else {
                break;
            };
            halves = refined;
        }
        if best.as_ref().is_none_or(|best| halves.gain > best.gain) {
            best = Some(halves);
        }
    }
    let best: Halves = best.filter(|best| best.gain > 1e-2)?;
    let leaving: Vec<u32> = members
        .iter()
        .copied()
        .filter(|&row| best.prefers_second(points.row(row)))
        .collect();
    Some(Split {
        worth: best.gain / trial.rows.len() as f32 * (members.len() as f32).sqrt(),
        leaving,
    })
}
