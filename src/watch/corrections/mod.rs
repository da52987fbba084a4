//! A statement's corrections: when its [`factors`] may be revised, and whether a revision has made it faster.
//!
//! A corrected estimate can steer the planner to a plan whose other estimates are still wrong. So the factors with which
//! the statement was fastest are kept, and come back if revisions keep making it slower.

mod factors;
pub mod observations;

use serde::{Deserialize, Serialize};

pub use self::factors::Observation;
use self::factors::{Allowed, Factors};
use super::choice::class::Evidence;
use super::choice::mean::Mean;
use crate::planner::overrides::{Correction, TableSet};

/// One underestimate is corrected at once if its execution took this long.
const COSTLY_MS: f32 = 20.0;
/// After this many revisions, only a lowered estimate can still be revised, and only upwards.
const MAX_REVISIONS: u8 = 16;
/// A revision is slower if this many calls, or one with the same constants, took this many times as long plus the margin.
const MIN_CALLS: u16 = 3;
const SLOWER_RATIO: f32 = 1.5;
const MARGIN_MS: f32 = 1.0;
/// A slower revision may be revised again this many times.
const MAX_SETBACKS: u8 = 1;
/// An uncounted call that takes this many times as long as any counted one has the next calls counted, up to this many.
const UNEXPLAINED_RATIO: f32 = 3.0;
const CALLS_TO_EXPLAIN: u8 = 32;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Corrections {
    pub ban: Option<Ban>,
    is_in_doubt: bool,
    revisions: u8,
    setbacks: u8,
    /// The calls with the present factors, and with the fastest so far.
    present: Times,
    proven: Times,
    /// The longest of the recent calls with the present factors whose rows were counted.
    longest_counted_ms: f32,
    unexplained: Option<UnexplainedCall>,
    #[serde(rename = "estimates")]
    factors: Factors,
}

/// Why a statement's corrections are no longer revised, until one of its tables is trained.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Ban {
    /// The last revision was found slower.
    Slower(Evidence),
    /// Only a statement that version 0.2.0 saved can have this.
    Erratic,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Times {
    mean: Mean,
    /// The hash of the calls' constants, if all had the same.
    constants: Option<u32>,
}

/// A call that was far slower than the counted ones, and so may have had far more rows.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct UnexplainedCall {
    ms: f32,
    calls_left: u8,
}

/// A call whose plan was made with the present factors.
pub struct Call<'a> {
    pub ms: f32,
    pub constants: Option<u32>,
    /// There are none if its rows were not counted.
    pub observations: &'a [Observation],
    pub may_revise: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Unchanged,
    Revised,
    Reverted(Evidence),
}

impl Times {
    fn add(&mut self, call: &Call) {
        let is_same = self.mean.is_empty() || self.constants == call.constants;
        self.constants = call.constants.filter(|_| is_same);
        self.mean.add(call.ms);
    }
}

impl Corrections {
    pub fn in_use(&self) -> impl Iterator<Item = Correction> {
        self.factors.in_use()
    }

    pub fn are_in_use(&self) -> bool {
        self.in_use().next().is_some()
    }

    /// Returns the calls with the present factors, up to some hundreds.
    pub fn calls(&self) -> u64 {
        self.present.mean.count.into()
    }

    pub fn lower_any(&self) -> bool {
        self.in_use().any(|correction| correction.factor < 1.0)
    }

    /// Whether the next execution's rows should be counted, since they may change a correction.
    pub fn are_in_doubt(&self) -> bool {
        self.ban.is_none() && (self.is_in_doubt || self.unexplained.is_some())
    }

    pub fn counted_joins(&self) -> impl Iterator<Item = TableSet> {
        self.factors.counted_joins()
    }

    pub fn add(&mut self, call: Call) -> Verdict {
        self.present.add(&call);
        if self.ban.is_some() {
            return Verdict::Unchanged;
        }
        self.note_unexplained(&call);
        let slower = self.slower_than_proven();
        if slower.is_none() && !self.is_slower_so_far() {
            self.factors.mark_proven();
            (self.proven, self.setbacks) = (self.present, 0);
        }
        let is_revised = !call.observations.is_empty() && self.learn(&call);
        match slower {
            Some(evidence) if !is_revised || self.setbacks == MAX_SETBACKS => self.revert(evidence),
            _ if !is_revised => Verdict::Unchanged,
            _ => {
                self.setbacks += u8::from(slower.is_some());
                self.revisions = self.revisions.saturating_add(1);
                (self.present, self.longest_counted_ms) = Default::default();
                Verdict::Revised
            }
        }
    }

    /// Goes back to the fastest factors so far, or to none if those are the present ones, and revises them no more.
    pub fn revert(&mut self, evidence: Evidence) -> Verdict {
        let before: Vec<_> = self.in_use().map(|it| it.factor).collect();
        self.factors.restore_proven();
        if self.in_use().map(|it| it.factor).eq(before) {
            self.factors = Factors::default();
        }
        self.ban = Some(Ban::Slower(evidence));
        Verdict::Reverted(evidence)
    }

    fn learn(&mut self, call: &Call) -> bool {
        let has_revisions_left = self.revisions < MAX_REVISIONS;
        let allowed = Allowed {
            raising: call.may_revise && (has_revisions_left || self.lower_any()),
            raising_at_once: call.ms >= COSTLY_MS,
            lowering: call.may_revise && has_revisions_left && self.unexplained.is_none(),
        };
        let lesson = self.factors.learn(call.observations, allowed);
        self.is_in_doubt = lesson.is_in_doubt;
        lesson.is_revised
    }

    /// Rows are counted in few calls, which must not all be the small ones.
    fn note_unexplained(&mut self, call: &Call) {
        let is_far_slower = |ms: f32, than_ms: f32| ms > UNEXPLAINED_RATIO * than_ms + MARGIN_MS;
        let is_counted = !call.observations.is_empty();
        if let Some(unexplained) = &mut self.unexplained {
            unexplained.calls_left -= 1;
            if unexplained.calls_left == 0
                || (is_counted && !is_far_slower(unexplained.ms, call.ms))
            {
                // Calls that no counted one matched start no further counting either.
                self.longest_counted_ms = self.longest_counted_ms.max(unexplained.ms);
                self.unexplained = None;
            }
        } else if !is_counted
            && self.longest_counted_ms > 0.0
            && is_far_slower(call.ms, self.longest_counted_ms)
        {
            let (ms, calls_left) = (call.ms, CALLS_TO_EXPLAIN);
            self.unexplained = Some(UnexplainedCall { ms, calls_left });
        }
        if is_counted {
            self.longest_counted_ms = self.longest_counted_ms.max(call.ms);
        }
    }

    /// Whether the present factors have yet to show that they are no slower than the proven ones.
    fn is_slower_so_far(&self) -> bool {
        let proven_ms = self.proven.mean.get();
        !self.factors.are_proven()
            && proven_ms.is_some_and(|ms| self.present.mean.ms > ms + MARGIN_MS)
    }

    fn slower_than_proven(&self) -> Option<Evidence> {
        let (present, proven) = (self.present, self.proven);
        let is_fair = present.mean.count >= MIN_CALLS
            || (present.constants.is_some() && present.constants == proven.constants);
        let is_slower =
            self.is_slower_so_far() && present.mean.ms > SLOWER_RATIO * proven.mean.ms + MARGIN_MS;
        (is_fair && is_slower).then_some(Evidence {
            ms: present.mean.ms,
            expected_ms: proven.mean.ms,
            has_timeout: false,
            has_failed: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Adds a call in which node `node` has a hundred times its estimated rows, or else no rows were counted.
    fn add(corrections: &mut Corrections, ms: f32, node: Option<u32>) -> Verdict {
        let observation = |fingerprint| Observation {
            fingerprint,
            estimated: 100.0,
            actual: 10000.0,
            ran_to_end: true,
            ..Observation::default()
        };
        corrections.add(Call {
            ms,
            constants: Some(1),
            observations: &Vec::from_iter(node.map(observation)),
            may_revise: true,
        })
    }

    fn corrected(corrections: &Corrections) -> Vec<u32> {
        corrections.in_use().map(|it| it.fingerprint).collect()
    }

    #[test]
    fn a_slower_revision_gets_one_more_and_then_the_fastest_factors_come_back() {
        let mut corrections = Corrections::default();
        for (ms, node) in [(100.0, 1), (30.0, 2), (90.0, 3)] {
            assert_eq!(add(&mut corrections, ms, Some(node)), Verdict::Revised);
        }
        assert!(
            matches!(add(&mut corrections, 90.0, Some(4)), Verdict::Reverted(evidence) if evidence.expected_ms == 30.0)
        );
        assert_eq!(add(&mut corrections, 30.0, Some(5)), Verdict::Unchanged);
        assert_eq!(corrected(&corrections), [1]);
    }

    #[test]
    fn a_quick_call_needs_a_second_to_raise_an_estimate() {
        let mut corrections = Corrections::default();
        assert_eq!(add(&mut corrections, 2.0, Some(1)), Verdict::Unchanged);
        assert!(corrections.are_in_doubt());
        assert_eq!(add(&mut corrections, 2.0, Some(1)), Verdict::Revised);
    }

    #[test]
    fn a_far_slower_call_has_rows_counted_for_a_limited_time() {
        let mut corrections = Corrections::default();
        for (ms, node) in [
            (2.0, Some(1)),
            (2.0, Some(1)),
            (2.0, Some(2)),
            (2.0, Some(2)),
        ] {
            add(&mut corrections, ms, node);
        }
        corrections.longest_counted_ms = 2.0;
        add(&mut corrections, 2.0, None);
        assert!(!corrections.are_in_doubt());
        add(&mut corrections, 50.0, None);
        assert!(corrections.are_in_doubt());
        (0..CALLS_TO_EXPLAIN).for_each(|_| _ = add(&mut corrections, 2.0, None));
        add(&mut corrections, 50.0, None);
        assert!(!corrections.are_in_doubt());
    }
}
