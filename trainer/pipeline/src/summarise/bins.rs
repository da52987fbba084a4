//! Cutting a column's ranks into bins.

use monom_models::query::{NULL_RANK, Rank};
use monom_models::summary::Marginal;

/// How much of the bins follows the values rather than the rows, which keeps long tails apart.
const BY_VALUES: f64 = 0.25;

pub struct Bins {
    /// Each bin's first rank, then the end of the ranks.
    pub edges: Vec<Rank>,
    pub of_rank: Vec<u16>,
}

impl Bins {
    /// At most `most` bins of like weight. NULL and each common value get their own.
    pub fn new(marginal: &Marginal, most: usize) -> Self {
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
        let cut = |capacity: f64| -> Vec<Rank> {
            let (mut edges, mut filled): (Vec<Rank>, f64) = (vec![0], 0.0);
            for &rank in &occupied {
                if filled > 0.0 && filled + weight(rank) > capacity {
                    edges.push(rank);
                    filled = 0.0;
                }
                filled += weight(rank);
            }
            edges
        };
        let (mut small, mut large): (f64, f64) = (0.0, 1.0);
        for _ in 0..24 {
            let capacity: f64 = small.midpoint(large);
            *(if cut(capacity).len() > most {
                &mut small
            } else {
                &mut large
            }) = capacity;
        }
        let mut edges: Vec<Rank> = cut(large);
        edges.push(marginal.ranks());
        let ranks_of = |(bin, pair): (usize, &[Rank])| {
            std::iter::repeat_n(bin as u16, usize::from(pair[1] - pair[0]))
        };
        Self {
            of_rank: edges.windows(2).enumerate().flat_map(ranks_of).collect(),
            edges,
        }
    }

    pub fn count(&self) -> usize {
        self.edges.len() - 1
    }
}
