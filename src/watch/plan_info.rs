//! How a plan was made. This is attached to the plan, which may be cached and executed much later.

use super::guard::Estimator;
use crate::pg::statement::PlannedStmt;
use crate::planner::overrides::UnmodelledRelation;

/// A `PlanInfo` takes this many words. Two for each unmodelled relation follow them.
const WORDS: usize = 3;

#[derive(Clone, Copy)]
pub struct PlanInfo {
    pub estimator: Estimator,
    /// Whether `monom.enabled` was on.
    pub was_enabled: bool,
    pub lists_unmodelled: bool,
    /// Whether the statement was reverted or had corrections.
    pub has_overrides: bool,
    /// The generation of the statement's history.
    pub generation: u8,
    /// The hash of the key that the plan was made for. Another role may execute the plan.
    pub key_hash: u32,
    /// The key's hash of the query's tables.
    pub tables: u32,
}

impl PlanInfo {
    pub fn attach(self, plan: PlannedStmt, unmodelled: &[UnmodelledRelation]) {
        let flags = u8::from(self.lists_unmodelled) | u8::from(self.has_overrides) << 1;
        let bytes = [
            self.estimator as u8,
            self.was_enabled.into(),
            flags,
            self.generation,
        ];
        let own: [u32; WORDS] = [u32::from_le_bytes(bytes), self.key_hash, self.tables];
        let pair = |rel: &UnmodelledRelation| Some([plan.rti_of(rel.rte_id)?, rel.fingerprint]);
        let pairs = unmodelled.iter().filter_map(pair).flatten();
        plan.attach_words(self.key_hash, own.into_iter().chain(pairs));
    }

    /// Returns what is attached to a plan, or `None` if it was made without watching.
    pub fn read(plan: PlannedStmt) -> Option<Self> {
        use Estimator::{Corrected, Learned, Postgres};
        let mut words = plan.attached_words();
        let [estimator, was_enabled, flags, generation] = words.next()?.to_le_bytes();
        Some(Self {
            estimator: *[Postgres, Learned, Corrected].get(usize::from(estimator))?,
            was_enabled: was_enabled != 0,
            lists_unmodelled: flags & 1 != 0,
            has_overrides: flags & 2 != 0,
            generation,
            key_hash: words.next()?,
            tables: words.next()?,
        })
    }
}

/// Returns the range table index and the fingerprint of each unmodelled relation that is listed in a plan.
pub fn unmodelled_relations(plan: PlannedStmt) -> impl Iterator<Item = (u32, u32)> {
    let mut words = plan.attached_words().skip(WORDS);
    std::iter::from_fn(move || words.next().zip(words.next()))
}
