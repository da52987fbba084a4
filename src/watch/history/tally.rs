//! The totals of a statement's executions under one estimator, and how far off their estimates were.

use serde::{Deserialize, Serialize};

use crate::pg::{Oid, catalog};

/// A misestimate stops being the worst after this many slow, counted executions.
const WORST_LIFETIME: u32 = 8;
const MAX_BLAMED: usize = 4;

/// The totals of a statement's executions under one estimator.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tally {
    pub calls: u64,
    /// Elapsed time, with planning and every wait.
    pub total_ms: f64,
    /// The slow executions whose rows were counted.
    pub(super) counts: u32,
    pub worst: Option<Misestimate>,
    /// The value of `counts` when `worst` was seen.
    counts_at_worst: u32,
}

/// How far off the estimates of one execution were.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Misestimate {
    /// The worst Q-error of a node that ran to its end, if any did.
    pub q_error: Option<f32>,
    /// Whether the plan read far more rows than its cost allows for, or was cancelled.
    pub is_overrun: bool,
    /// The OIDs of the tables whose own scans were seriously off, padded with zeros.
    pub blamed: [u32; MAX_BLAMED],
}

impl Misestimate {
    /// A Q-error from which an estimate can lead to another plan.
    pub const SERIOUS: f32 = 4.0;

    /// Whether a scan of the table, or of one of its partitions or children, was seriously off.
    pub fn blames(self, table: Oid) -> bool {
        let is_blamed = |member: Oid| self.blamed.contains(&member.to_u32());
        self.blamed != [0; MAX_BLAMED] && catalog::inheritors(table).into_iter().any(is_blamed)
    }

    pub fn is_serious(self) -> bool {
        self.is_overrun || self.q_error >= Some(Self::SERIOUS)
    }
}

impl Tally {
    pub fn mean_ms(self) -> Option<f64> {
        (self.calls > 0).then(|| self.total_ms / self.calls as f64)
    }

    /// Keeps the worse of a new misestimate and the recent worst.
    pub(super) fn add_misestimate(&mut self, new: Misestimate, is_slow: bool) {
        self.counts = self.counts.saturating_add(is_slow.into());
        let is_recent = self.counts.saturating_sub(self.counts_at_worst) < WORST_LIFETIME;
        let mut worst = self.worst.filter(|_| is_recent).unwrap_or_default();
        if new.q_error >= worst.q_error {
            (worst.q_error, worst.blamed) = (new.q_error, new.blamed);
            self.counts_at_worst = self.counts;
        }
        worst.is_overrun |= new.is_overrun;
        self.worst = Some(worst);
    }
}
