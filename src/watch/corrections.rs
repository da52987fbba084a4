//! Learning, from one statement's executions, by what factor the estimates of its unmodelled relations are off.

use serde::{Deserialize, Serialize};

use super::choice::class::Evidence;
use crate::planner::overrides::{Correction, MAX_CORRECTIONS};

/// An estimate needs a correction if it is this many times too high or too low.
const MIN_ERROR: f32 = 5.0;
/// Corrections that change more often than this depend on the statement's constants, and cannot help.
const MAX_REVISIONS: u8 = 4;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Corrections {
    pub in_use: [Option<Correction>; MAX_CORRECTIONS],
    /// The errors that were left in the last counted execution, which the next one has to confirm.
    last_errors: [Option<Correction>; MAX_CORRECTIONS],
    revisions: u8,
    pub ban: Option<Ban>,
}

/// Why a statement gets no corrections until one of its tables is trained.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Ban {
    /// The corrected plan was found slower.
    Slower(Evidence),
    /// The corrections were revised too often.
    Erratic,
}

impl Corrections {
    pub fn are_in_use(&self) -> bool {
        self.in_use.iter().any(Option::is_some)
    }

    /// Whether the next counted execution may change a correction.
    pub fn are_in_doubt(&self) -> bool {
        self.last_errors.iter().any(Option::is_some)
    }

    /// Learns from each unmodelled relation's true rows over its corrected estimate. A relation that is off in the same
    /// direction twice in a row is corrected by the smaller error. Returns whether any correction changed.
    pub fn learn(&mut self, errors: &[Correction]) -> bool {
        if self.ban.is_some() {
            return false;
        }
        let earlier = std::mem::take(&mut self.last_errors);
        let mut is_changed = false;
        let large = errors.iter().filter(|error| is_large(error.factor));
        for (index, &error) in large.take(MAX_CORRECTIONS).enumerate() {
            let is_low = error.factor > 1.0;
            let agrees = |last: &Correction| {
                last.fingerprint == error.fingerprint && (last.factor > 1.0) == is_low
            };
            let smaller = if is_low { f32::min } else { f32::max };
            match earlier.into_iter().flatten().find(agrees) {
                Some(last) => {
                    is_changed |= self.revise(error.fingerprint, smaller(last.factor, error.factor))
                }
                None => self.last_errors[index] = Some(error),
            }
        }
        self.revisions += u8::from(is_changed);
        if self.revisions > MAX_REVISIONS {
            self.ban_for(Ban::Erratic);
        }
        is_changed
    }

    /// Drops all corrections, and learns no more.
    pub fn ban_for(&mut self, reason: Ban) {
        *self = Self::default();
        self.ban = Some(reason);
    }

    /// Multiplies a relation's correction by `error`, and drops it if it is then small. Returns false if there is no
    /// slot for the relation.
    fn revise(&mut self, fingerprint: u32, error: f32) -> bool {
        let is_own =
            |slot: &Option<Correction>| slot.is_some_and(|known| known.fingerprint == fingerprint);
        let own = self.in_use.iter().position(is_own);
        let Some(index) = own.or_else(|| self.in_use.iter().position(Option::is_none)) else {
            return false;
        };
        let factor = self.in_use[index].map_or(1.0, |known| known.factor) * error;
        let factor = factor.clamp(1e-12, 1e12);
        self.in_use[index] = is_large(factor).then_some(Correction {
            fingerprint,
            factor,
        });
        true
    }
}

fn is_large(factor: f32) -> bool {
    factor >= MIN_ERROR || factor <= MIN_ERROR.recip()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn error(fingerprint: u32, factor: f32) -> Correction {
        Correction {
            fingerprint,
            factor,
        }
    }

    /// Returns the corrections after a run of executions with these errors of one relation.
    fn after(errors: &[f32]) -> Corrections {
        let mut corrections = Corrections::default();
        for &factor in errors {
            corrections.learn(&[error(7, factor)]);
        }
        corrections
    }

    fn factor_after(errors: &[f32]) -> Option<f32> {
        after(errors).in_use[0].map(|known| known.factor)
    }

    #[test]
    fn two_large_errors_in_a_row_give_the_smaller_as_a_correction() {
        assert_eq!(factor_after(&[100.0, 8.0]), Some(8.0));
        assert_eq!(factor_after(&[0.125, 0.01]), Some(0.125));
        assert!(after(&[100.0]).are_in_doubt() && !after(&[100.0, 8.0]).are_in_doubt());
    }

    #[test]
    fn small_opposite_and_interrupted_errors_give_none() {
        for errors in [
            &[100.0][..],
            &[4.0, 4.0],
            &[100.0, 0.01],
            &[100.0, 1.0, 100.0],
        ] {
            assert_eq!(factor_after(errors), None, "{errors:?}");
        }
    }

    #[test]
    fn a_revision_multiplies_a_correction_or_removes_it() {
        assert_eq!(factor_after(&[10.0; 4]), Some(100.0));
        assert_eq!(factor_after(&[16.0, 16.0, 0.125, 0.125]), None);
    }

    #[test]
    fn a_fifth_revision_bans_corrections() {
        assert_eq!(factor_after(&[10.0; 8]), Some(1e4));
        assert!(matches!(after(&[10.0; 10]).ban, Some(Ban::Erratic)));
        assert_eq!(factor_after(&[10.0; 12]), None);
    }

    #[test]
    fn a_relation_that_finds_no_slot_changes_nothing() {
        let mut corrections = Corrections::default();
        let four = [1, 2, 3, 4].map(|fingerprint| error(fingerprint, 10.0));
        assert!(!corrections.learn(&four) && corrections.learn(&four));
        assert!((0..2).all(|_| !corrections.learn(&[error(5, 10.0)])));
    }
}
