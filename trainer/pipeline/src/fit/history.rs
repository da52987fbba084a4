//! The losses that are recorded for each epoch.

use serde::{Deserialize, Serialize};

/// The loss and its two terms: `loss` = `q_error` + lambda × `regulariser`, each a mean.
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

/// Sums of the loss's two terms over some queries and pairs.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub q_errors: f64,
    pub queries: usize,
    pub regularisers: f64,
    pub pairs: usize,
}

impl Totals {
    pub fn add(&mut self, other: Self) {
        self.q_errors += other.q_errors;
        self.queries += other.queries;
        self.regularisers += other.regularisers;
        self.pairs += other.pairs;
    }

    /// Returns the mean loss. With no queries the Q-error is one, and with no pairs the regulariser is zero.
    pub fn mean(self, lambda: f64) -> Loss {
        let q_error = if self.queries == 0 {
            1.0
        } else {
            self.q_errors / self.queries as f64
        };
        let regulariser = self.regularisers / self.pairs.max(1) as f64;
        Loss {
            loss: q_error + lambda * regulariser,
            q_error,
            regulariser,
        }
    }
}
