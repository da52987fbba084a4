//! A statement's last slow calls under PostgreSQL's estimates. One that was like a later call spares a control run.

use serde::{Deserialize, Serialize};

use super::class::ClassKey;

const MAX_PRIORS: usize = 8;
/// Calls are alike if the rows that they select differ by at most this factor.
const LIKE_ROWS: f32 = 2.0;

/// What tells whether two calls would take PostgreSQL's plan about as long.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct CallProfile {
    /// The key of PostgreSQL's plan.
    pub plan: ClassKey,
    /// A hash of the text and the parameters.
    pub constants: u32,
    /// The rows of FROM and WHERE, if they were counted.
    pub rows: Option<f32>,
}

/// The newest comes first.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Priors([Option<(CallProfile, f32)>; MAX_PRIORS]);

impl CallProfile {
    fn is_like(self, other: Self) -> bool {
        let are_near = |(own, other): (f32, f32)| own.max(other) <= LIKE_ROWS * own.min(other);
        let has_like_size =
            self.plan == other.plan && self.rows.zip(other.rows).is_some_and(are_near);
        has_like_size || (self.plan.shape == other.plan.shape && self.constants == other.constants)
    }
}

impl Priors {
    pub fn add(&mut self, profile: CallProfile, ms: f32) {
        self.0.rotate_right(1);
        self.0[0] = Some((profile, ms));
    }

    /// Returns the mean time of the calls that were like this one.
    pub fn mean_ms(&self, profile: CallProfile) -> Option<f32> {
        let alike = self
            .0
            .iter()
            .flatten()
            .filter(|(prior, _)| prior.is_like(profile));
        let count = alike.clone().count();
        (count > 0).then(|| alike.map(|(_, ms)| ms).sum::<f32>() / count as f32)
    }
}
