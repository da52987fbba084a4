//! Dividing a column's ranks into histogram bins.

use monom_models::query::{NULL_RANK, Rank};
use monom_models::summary::Marginal;

/// The part of a rank's weight that is the same for every rank; the rest follows its rows. It keeps a long tail of rare
/// values from falling into one bin.
const UNIFORM_WEIGHT: f64 = 0.25;
/// The steps of the binary search for the smallest bin capacity at which the bins are few enough.
const BISECTIONS: usize = 24;

pub struct Bins {
    /// Each bin's first rank, then the end of the ranks.
    pub edges: Vec<Rank>,
    /// Each rank's bin.
    pub of_rank: Vec<u16>,
}

impl Bins {
    /// Returns at most `max_bins` bins of about equal weight. NULL and each of the most common values get their own.
    pub fn new(marginal: &Marginal, max_bins: usize) -> Self {
        Self::starting_at(marginal, max_bins, |_| true)
    }

    /// Like [`Self::new`], but a bin starts only at a rank where it `may_start`.
    pub fn starting_at(
        marginal: &Marginal,
        max_bins: usize,
        may_start: impl Fn(Rank) -> bool,
    ) -> Self {
        let occupied: Vec<Rank> = (0..marginal.ranks())
            .filter(|&rank| marginal.count(rank) > 0)
            .collect();
        let weight = |rank: Rank| match rank {
            NULL_RANK => 1.0,
            _ => {
                (1.0 - UNIFORM_WEIGHT) * marginal.count(rank) as f64 / marginal.rows() as f64
                    + UNIFORM_WEIGHT / occupied.len() as f64
            }
        };
        // The first rank and the weight of each run of ranks that must stay together.
        let mut runs: Vec<(Rank, f64)> = Vec::new();
        for &rank in &occupied {
            match runs.last_mut() {
                Some((_, run_weight)) if !may_start(rank) => *run_weight += weight(rank),
                _ => runs.push((rank, weight(rank))),
            }
        }
        let cut = |capacity: f64| -> Vec<Rank> {
            let (mut edges, mut filled) = (vec![0], 0.0);
            for &(rank, weight) in &runs {
                if filled > 0.0 && filled + weight > capacity {
                    edges.push(rank);
                    filled = 0.0;
                }
                filled += weight;
            }
            edges
        };
        let (mut too_small, mut enough) = (0.0, 1.0);
        for _ in 0..BISECTIONS {
            let capacity = f64::midpoint(too_small, enough);
            if cut(capacity).len() > max_bins {
                too_small = capacity;
            } else {
                enough = capacity;
            }
        }
        let mut edges = cut(enough);
        edges.push(marginal.ranks());
        let mut of_rank = Vec::new();
        for (bin, &end) in (0..).zip(&edges[1..]) {
            of_rank.resize(usize::from(end), bin);
        }
        Self { edges, of_rank }
    }

    pub fn count(&self) -> usize {
        self.edges.len() - 1
    }
}
