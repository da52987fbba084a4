//! The losses that each epoch leaves behind.

use serde::{Deserialize, Serialize};

/// The loss is the mean Q-error plus lambda times the regulariser.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Loss {
    pub loss: f64,
    pub q_error: f64,
    pub regulariser: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Epoch {
    pub training: Loss,
    pub validation: Loss,
    pub seconds: f64,
}

/// Sums of the two parts over some queries and pairs.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub q_errors: f64,
    pub queries: usize,
    /// The regulariser's.
    pub terms: f64,
    pub pairs: usize,
}

impl Totals {
    pub fn add(&mut self, other: Self) {
        self.q_errors += other.q_errors;
        self.queries += other.queries;
        self.terms += other.terms;
        self.pairs += other.pairs;
    }

    /// With no queries the mean Q-error is one, and with no pairs the regulariser is zero.
    pub fn mean(self, lambda: f64) -> Loss {
        let q_error = if self.queries == 0 {
            1.0
        } else {
            self.q_errors / self.queries as f64
        };
        let regulariser = self.terms / self.pairs.max(1) as f64;
        Loss {
            loss: q_error + lambda * regulariser,
            q_error,
            regulariser,
        }
    }
}
