//! Cutting a column's ranks into bins.

use monom_models::query::{NULL_RANK, Rank};
use monom_models::summary::Marginal;

/// How much of the bins follows the values rather than the rows, which keeps long tails apart.
const BY_VALUES: f64 = 0.25;
/// Halvings in the search for the smallest capacity at which the bins are few enough.
const BISECTIONS: usize = 24;

pub struct Bins {
    /// Each bin's first rank, then the end of the ranks.
    pub edges: Vec<Rank>,
    /// Each rank's bin.
    pub of_rank: Vec<u16>,
}

impl Bins {
    /// At most `most` bins of like weight. NULL and each common value get their own.
    pub fn new(marginal: &Marginal, most: usize) -> Self {
        Self::starting_at(marginal, most, |_| true)
    }

    /// The same, as far as that can be if a bin starts only where it `may_start`.
    pub fn starting_at(marginal: &Marginal, most: usize, may_start: impl Fn(Rank) -> bool) -> Self {
        let occupied: Vec<Rank> = (0..marginal.ranks())
            .filter(|&rank| marginal.count(rank) > 0)
            .collect();
        let weight = |rank: Rank| match rank {
            NULL_RANK => 1.0,
            _ => {
                (1.0 - BY_VALUES) * marginal.count(rank) as f64 / marginal.rows() as f64
                    + BY_VALUES / occupied.len() as f64
            }
        };
        // Each run of ranks that must stay together, by its first.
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
            if cut(capacity).len() > most {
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
