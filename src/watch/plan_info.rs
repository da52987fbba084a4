//! What a plan remembers of its making, since it may be cached and run much later.

use super::guard::Estimator;
use crate::pg::statement::PlannedStmt;

#[derive(Clone, Copy)]
pub struct PlanInfo {
    pub estimator: Estimator,
    pub was_enabled: bool,
    /// Its opaque relations are listed.
    pub is_detailed: bool,
    /// That of the shape's record.
    pub epoch: u8,
    /// It differs from the plan that would have been made unwatched.
    pub is_steered: bool,
    /// Of the key that it was made for, which has the roles of that time.
    pub label: u32,
    pub tables: u32,
}

/// An opaque relation.
#[derive(Clone, Copy)]
pub struct Listed {
    /// In the plan's range table.
    pub number: u32,
    pub place: u32,
}

impl PlanInfo {
    pub fn leave(self, plan: PlannedStmt, opaque: impl Iterator<Item = Listed>) {
        let first = u32::from_le_bytes([
            self.estimator as u8,
            self.was_enabled.into(),
            u8::from(self.is_detailed) | u8::from(self.is_steered) << 1,
            self.epoch,
        ]);
        let listed = opaque.flat_map(|listed| [listed.number, listed.place]);
        plan.attach_words(
            self.label,
            [first, self.label, self.tables].into_iter().chain(listed),
        );
    }

    /// `None` if the plan was made unwatched.
    pub fn read(plan: PlannedStmt) -> Option<Self> {
        use Estimator::{Corrected, Learned, Postgres};
        let mut words = plan.attached_words();
        let [estimator, was_enabled, flags, epoch] = words.next()?.to_le_bytes();
        Some(Self {
            estimator: *[Postgres, Learned, Corrected].get(usize::from(estimator))?,
            was_enabled: was_enabled != 0,
            is_detailed: flags & 1 != 0,
            epoch,
            is_steered: flags & 2 != 0,
            label: words.next()?,
            tables: words.next()?,
        })
    }
}

pub fn unmodelled_relations(plan: PlannedStmt) -> impl Iterator<Item = Listed> {
    let mut words = plan.attached_words().skip(3);
    std::iter::from_fn(move || {
        Some(Listed {
            number: words.next()?,
            place: words.next()?,
        })
    })
}
