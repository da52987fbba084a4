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
use crate::planner::overrides::{Correction, TableSet};

/// One underestimate is corrected at once if its execution took this long.
const COSTLY_MS: f32 = 20.0;
/// After this many revisions, only a lowered estimate can still be revised, and only upwards.
const MAX_REVISIONS: u8 = 16;
/// After this many calls a ban ends, and two more revisions are allowed, since the data may have changed.
const CALLS_TO_RECOVER: u16 = 1024;
/// A revision is slower if a like call takes this many times as long with it, plus the margin.
const SLOWER_RATIO: f32 = 2.0;
const MARGIN_MS: f32 = 1.0;
/// Calls are alike if they have the same constants, or select the same rows up to this factor.
const LIKE_ROWS: f32 = 1.25;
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
    /// The calls since the last revision or recovery.
    calls: u16,
    /// The last call with the fastest factors so far, while a revision of those has yet to be compared with it.
    proven: Option<TimedCall>,
    /// The longest of the recent calls with the present factors whose rows were counted.
    longest_counted_ms: f32,
    unexplained: Option<UnexplainedCall>,
    #[serde(rename = "estimates")]
    factors: Factors,
}

/// Why a statement's corrections are not revised for a while.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Ban {
    /// The last revision was found slower.
    Slower(Evidence),
    /// Only a statement that version 0.2.0 saved can have this.
    Erratic,
}

/// A call's time, and what tells whether another call should take as long.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct TimedCall {
    pub ms: f32,
    pub constants: Option<u32>,
    /// The rows of FROM and WHERE, if they were counted.
    pub rows: Option<f32>,
    pub plan_shape: Option<u32>,
}

/// A call that was far slower than the counted ones, and so may have had far more rows.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct UnexplainedCall {
    ms: f32,
    calls_left: u8,
}

/// A call whose plan was made with the present factors.
pub struct Call<'a> {
    pub timed: TimedCall,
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

impl TimedCall {
    fn is_like(self, other: Self) -> bool {
        let are_near = |(own, other): (f32, f32)| own.max(other) < LIKE_ROWS * own.min(other);
        (self.constants.is_some() && self.constants == other.constants)
            || self.rows.zip(other.rows).is_some_and(are_near)
    }
}

impl Corrections {
    pub fn in_use(&self) -> impl Iterator<Item = Correction> {
        self.factors.in_use()
    }

    pub fn are_in_use(&self) -> bool {
        self.in_use().next().is_some()
    }

    /// Returns the recent calls with the present factors.
    pub fn calls(&self) -> u64 {
        self.calls.into()
    }

    pub fn has_lowered_estimate(&self) -> bool {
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
        self.calls += 1;
        if self.calls == CALLS_TO_RECOVER {
            (self.calls, self.ban, self.revisions) = (0, None, self.revisions.saturating_sub(2));
        }
        self.note_unexplained(&call);
        let slower = self.compare_with_proven(call.timed);
        let before = self.factors;
        let is_revised = !call.observations.is_empty() && self.learn(&call);
        match slower {
            Some(evidence) if !is_revised || self.setbacks == MAX_SETBACKS => {
                return self.revert(evidence);
            }
            Some(_) => self.setbacks += 1,
            None if is_revised => {
                self.factors.mark_proven(&before);
                (self.proven, self.setbacks) = (Some(call.timed), 0);
            }
            None => return Verdict::Unchanged,
        }
        self.revisions = self.revisions.saturating_add(1);
        (self.calls, self.longest_counted_ms) = (0, 0.0);
        Verdict::Revised
    }

    /// Returns the evidence if the present factors give a like call another plan than the proven ones did, and a slower
    /// one. The first like call decides.
    fn compare_with_proven(&mut self, call: TimedCall) -> Option<Evidence> {
        let proven = self.proven.filter(|proven| proven.is_like(call))?;
        let is_slower =
            call.plan_shape != proven.plan_shape && call.ms > SLOWER_RATIO * proven.ms + MARGIN_MS;
        self.proven = self.proven.filter(|_| is_slower);
        is_slower.then_some(Evidence {
            ms: call.ms,
            expected_ms: proven.ms,
            has_timeout: false,
            has_failed: false,
            runs: [1, 1],
        })
    }

    /// Goes back to the factors before the latest revisions, or to none the second time, and bans further revisions.
    pub fn revert(&mut self, evidence: Evidence) -> Verdict {
        match self.ban.replace(Ban::Slower(evidence)) {
            None => self.factors.restore_proven(),
            Some(_) => self.factors = Factors::default(),
        }
        (self.calls, self.proven, self.setbacks) = (0, None, 0);
        Verdict::Reverted(evidence)
    }

    fn learn(&mut self, call: &Call) -> bool {
        let is_free = call.may_revise && self.ban.is_none() && self.revisions < MAX_REVISIONS;
        let allowed = Allowed {
            raising: is_free,
            raising_at_once: call.timed.ms >= COSTLY_MS,
            lowering: is_free && self.unexplained.is_none(),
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
                || (is_counted && !is_far_slower(unexplained.ms, call.timed.ms))
            {
                // Later calls that take this long do not start the counting again.
                self.longest_counted_ms = self.longest_counted_ms.max(unexplained.ms);
                self.unexplained = None;
            }
        } else if !is_counted
            && self.longest_counted_ms > 0.0
            && is_far_slower(call.timed.ms, self.longest_counted_ms)
        {
            let (ms, calls_left) = (call.timed.ms, CALLS_TO_EXPLAIN);
            self.unexplained = Some(UnexplainedCall { ms, calls_left });
        }
        if is_counted {
            self.longest_counted_ms = self.longest_counted_ms.max(call.timed.ms);
        }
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
            timed: TimedCall {
                ms,
                constants: Some(1),
                rows: None,
                plan_shape: node,
            },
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
    fn a_larger_call_is_no_evidence_against_a_revision_and_a_ban_ends() {
        let mut corrections = Corrections::default();
        add(&mut corrections, 30.0, Some(1));
        let larger = TimedCall {
            ms: 900.0,
            constants: Some(2),
            rows: Some(5.0),
            plan_shape: Some(7),
        };
        assert_eq!(corrections.compare_with_proven(larger), None);
        assert!(matches!(
            add(&mut corrections, 900.0, None),
            Verdict::Reverted(_)
        ));
        assert_eq!(add(&mut corrections, 30.0, Some(2)), Verdict::Unchanged);
        (0..CALLS_TO_RECOVER).for_each(|_| _ = add(&mut corrections, 30.0, None));
        assert_eq!(add(&mut corrections, 30.0, Some(2)), Verdict::Revised);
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
