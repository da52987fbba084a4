//! Learning, for one shape, by what factor the estimates of its opaque relations are off.

use serde::{Deserialize, Serialize};

use super::guard::Evidence;
use crate::planner::overrides::{Correction, MAX_CORRECTIONS};

/// An estimate is off if it is this many times too high or too low.
const OFF: f32 = 5.0;
/// Factors that must be changed more often than this follow the constants, and cannot help.
const MOST_REVISIONS: u8 = 4;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Corrections {
    pub in_use: [Option<Correction>; MAX_CORRECTIONS],
    /// What was off in the last counted run, on top of those.
    last_errors: [Option<Correction>; MAX_CORRECTIONS],
    revisions: u8,
    /// Why the shape gets none until its tables are trained again.
    pub ban: Option<Ban>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Ban {
    Slower(Evidence),
    Erratic,
}

impl Corrections {
    pub fn are_in_use(&self) -> bool {
        self.in_use.iter().any(Option::is_some)
    }

    /// Whether the next counted run may change one.
    pub fn are_in_doubt(&self) -> bool {
        self.last_errors.iter().any(Option::is_some)
    }

    /// Takes each opaque relation's true rows over its estimate, in a run with the present factors. What is
    /// off the same way twice running is corrected by the milder error. Gives whether any factor changed.
    pub fn learn(&mut self, errors: &[Correction]) -> bool {
        if self.ban.is_some() {
            return false;
        }
        let earlier = std::mem::take(&mut self.last_errors);
        let mut is_changed = false;
        let off = errors.iter().filter(|error| is_off(error.factor));
        for (at, &error) in off.take(MAX_CORRECTIONS).enumerate() {
            let agrees = |last: &Correction| {
                last.fingerprint == error.fingerprint && (last.factor > 1.0) == (error.factor > 1.0)
            };
            match earlier.into_iter().flatten().find(agrees) {
                Some(last) => is_changed |= self.revise(error.fingerprint, milder(last, error)),
                None => self.last_errors[at] = Some(error),
            }
        }
        self.revisions += u8::from(is_changed);
        if self.revisions > MOST_REVISIONS {
            self.drop_for(Ban::Erratic);
        }
        is_changed
    }

    pub fn drop_for(&mut self, ban: Ban) {
        *self = Self {
            ban: Some(ban),
            ..Self::default()
        };
    }

    /// False if there is no room. A factor that is no longer needed goes.
    fn revise(&mut self, place: u32, error: f32) -> bool {
        let is_own =
            |known: &Option<Correction>| known.is_some_and(|known| known.fingerprint == place);
        let own = self.in_use.iter().position(is_own);
        let Some(at) = own.or_else(|| self.in_use.iter().position(Option::is_none)) else {
            return false;
        };
        let factor = self.in_use[at].map_or(1.0, |known| known.factor) * error;
        let factor = factor.clamp(1e-12, 1e12);
        self.in_use[at] = is_off(factor).then_some(Correction {
            fingerprint: place,
            factor,
        });
        true
    }
}

fn is_off(factor: f32) -> bool {
    factor >= OFF || factor <= OFF.recip()
}

/// Both are on one side of 1.
fn milder(one: Correction, other: Correction) -> f32 {
    if one.factor > 1.0 {
        one.factor.min(other.factor)
    } else {
        one.factor.max(other.factor)
    }
}
