//! Learning a factor for each of a statement's estimates, from the rows that its executions counted.
//!
//! An underestimate hurts more than an overestimate. So each estimate remembers the highest factor that recent
//! executions needed, and is never lowered below that.

use serde::{Deserialize, Serialize};
use tinyvec::ArrayVec;

use crate::planner::overrides::{Correction, MAX_CORRECTIONS, TableSet};

/// An estimate needs a correction if it is this many times too high or too low, and off by this many rows.
const MIN_ERROR: f32 = 4.0;
const MIN_ROWS: f32 = 30.0;
/// What is left of the highest needed factor after each further count. A hundredth is left after 44.
const DECAY: f32 = 0.9;
const MAX_FACTOR: f32 = 1e12;

/// One estimate beside what an execution counted.
#[derive(Clone, Copy, Default)]
pub struct Observation {
    pub fingerprint: u32,
    pub estimated: f32,
    pub actual: f32,
    /// Otherwise `actual` is only a lower bound.
    pub ran_to_end: bool,
    /// The earlier observations of the same execution that the estimate was made from, as a bitmask.
    pub inputs: u128,
    pub tables: TableSet,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Factors(ArrayVec<[Factor; MAX_CORRECTIONS]>);

/// What is known of one estimate.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(default)]
struct Factor {
    #[serde(rename = "place")]
    fingerprint: u32,
    factor: f32,
    /// The factor in the fastest set so far.
    proven: f32,
    /// The highest factor that recent executions needed.
    needed: f32,
    tables: TableSet,
}

/// What learning from one execution has found.
#[derive(Clone, Copy, Default)]
pub struct Lesson {
    pub is_revised: bool,
    /// Whether a first large error waits for a second.
    pub is_in_doubt: bool,
}

/// Which revisions one execution may make.
#[derive(Clone, Copy)]
pub struct Allowed {
    pub raising: bool,
    /// Whether one underestimate is enough, where otherwise it takes two.
    pub raising_at_once: bool,
    pub lowering: bool,
}

/// By how much an estimate will change with the factors of its inputs: probably, at least and at most.
#[derive(Clone, Copy)]
struct InputChange {
    likely: f32,
    min: f32,
    max: f32,
}

impl Default for Factor {
    fn default() -> Self {
        Self {
            fingerprint: 0,
            factor: 1.0,
            proven: 1.0,
            needed: 0.0,
            tables: TableSet::default(),
        }
    }
}

impl InputChange {
    /// A join's estimate follows its inputs' in proportion, and an aggregate's may not follow them at all.
    fn of(observation: &Observation, changes: &[f32]) -> Self {
        let of_inputs = changes
            .iter()
            .enumerate()
            .filter(|(index, _)| observation.inputs >> index & 1 == 1);
        let product = |bound: fn(f32) -> f32| {
            of_inputs
                .clone()
                .map(|(_, &change)| bound(change))
                .product::<f32>()
                .clamp(MAX_FACTOR.recip(), MAX_FACTOR)
        };
        Self {
            likely: product(|change| change),
            min: product(|change| change.min(1.0)),
            max: product(|change| change.max(1.0)),
        }
    }
}

impl Factors {
    pub fn in_use(&self) -> impl Iterator<Item = Correction> {
        let correction = |known: &Factor| Correction {
            fingerprint: known.fingerprint,
            factor: known.factor,
        };
        self.0
            .iter()
            .filter(|known| known.factor != 1.0)
            .map(correction)
    }

    /// Returns the tables of each join whose rows were counted.
    pub fn counted_joins(&self) -> impl Iterator<Item = TableSet> {
        self.0
            .iter()
            .map(|known| known.tables)
            .filter(|&tables| tables != TableSet::default())
    }

    /// Makes the factors of an earlier copy those to come back to.
    pub fn mark_proven(&mut self, earlier: &Self) {
        for known in &mut self.0 {
            let old = earlier
                .0
                .iter()
                .find(|old| old.fingerprint == known.fingerprint);
            known.proven = old.map_or(1.0, |old| old.factor);
        }
    }

    /// Goes back to the proven factors, but lowers no estimate below what an execution has needed since.
    pub fn restore_proven(&mut self) {
        for known in &mut self.0 {
            let is_refuted = known.proven < 1.0 && known.needed > MIN_ERROR * known.proven;
            known.factor = if is_refuted { 1.0 } else { known.proven };
        }
    }

    /// Learns from an execution whose plan had the present factors. An estimate is revised only for an error that the
    /// revisions of its inputs cannot explain.
    pub fn learn(&mut self, observations: &[Observation], allowed: Allowed) -> Lesson {
        let (mut lesson, mut changes) = (Lesson::default(), Vec::new());
        for observation in observations {
            let inputs = InputChange::of(observation, &changes);
            let known = self
                .0
                .iter()
                .find(|known| known.fingerprint == observation.fingerprint);
            let mut factor = known.copied().unwrap_or(Factor {
                fingerprint: observation.fingerprint,
                tables: observation.tables,
                ..Factor::default()
            });
            let old = factor.factor;
            let is_in_doubt = factor.learn(observation, inputs, allowed);
            // A lower bound that shows no error says nothing.
            let is_kept =
                (observation.ran_to_end || is_in_doubt || factor.factor != old) && self.put(factor);
            changes.push(if is_kept { factor.factor / old } else { 1.0 });
            lesson.is_revised |= is_kept && factor.factor != old;
            lesson.is_in_doubt |= is_kept && is_in_doubt;
        }
        lesson
    }

    /// Stores a factor, if need be in place of an unused one with a smaller error. Returns whether there was room.
    fn put(&mut self, new: Factor) -> bool {
        let error = |known: &Factor| known.needed.max(known.needed.recip());
        let own = self
            .0
            .iter()
            .position(|known| known.fingerprint == new.fingerprint);
        if own.is_none() && self.0.try_push(new).is_none() {
            return true;
        }
        let is_unused = |known: &Factor| {
            known.factor == 1.0 && known.proven == 1.0 && error(known) < error(&new)
        };
        let unused = || (0..self.0.len()).filter(|&index| is_unused(&self.0[index]));
        let least = || {
            unused().min_by(|&left, &right| error(&self.0[left]).total_cmp(&error(&self.0[right])))
        };
        own.or_else(least)
            .map(|index| self.0[index] = new)
            .is_some()
    }
}

impl Factor {
    /// Takes in an observation, and returns whether it shows an error that the next one has to confirm.
    fn learn(&mut self, observation: &Observation, inputs: InputChange, allowed: Allowed) -> bool {
        let (estimated, actual) = (observation.estimated.max(1.0), observation.actual.max(1.0));
        let (earlier, needed) = (self.needed, self.factor * actual / estimated);
        let highest = needed.max(earlier * if observation.ran_to_end { DECAY } else { 1.0 });
        self.needed = (highest / inputs.likely).clamp(MAX_FACTOR.recip(), MAX_FACTOR);
        let is_too_low = actual >= (MIN_ERROR * estimated * inputs.max).max(estimated + MIN_ROWS);
        let is_too_high = observation.ran_to_end
            && estimated * inputs.min >= actual + MIN_ROWS
            && MIN_ERROR * highest <= self.factor * inputs.min;
        let revised = if is_too_low && allowed.raising {
            // Undoing a lowered estimate needs no confirmation.
            let is_confirmed =
                allowed.raising_at_once || self.factor < 1.0 || earlier >= MIN_ERROR * self.factor;
            is_confirmed.then_some(highest / inputs.max)
        } else if is_too_low && self.factor < 1.0 {
            // An estimate that was lowered too far is always put back.
            Some(1.0)
        } else if is_too_high && allowed.lowering {
            (earlier > 0.0).then_some(highest / inputs.min)
        } else {
            return false;
        };
        if let Some(factor) = revised {
            let is_small = (MIN_ERROR.sqrt().recip()..MIN_ERROR.sqrt()).contains(&factor);
            self.factor = if is_small {
                1.0
            } else {
                factor.clamp(MAX_FACTOR.recip(), MAX_FACTOR)
            };
        }
        revised.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ALL: Allowed = Allowed {
        raising: true,
        raising_at_once: false,
        lowering: true,
    };

    fn factor_of(factors: &Factors, fingerprint: u32) -> f32 {
        let own = factors.in_use().find(|it| it.fingerprint == fingerprint);
        own.map_or(1.0, |it| it.factor)
    }

    fn observation(fingerprint: u32, estimated: f32, actual: f32, inputs: u128) -> Observation {
        Observation {
            fingerprint,
            estimated,
            actual,
            ran_to_end: true,
            inputs,
            ..Observation::default()
        }
    }

    /// Returns the corrected estimate of a node that was put at 1,000 rows, after executions with these rows.
    fn rows_after(actual: &[f32]) -> f32 {
        let mut factors = Factors::default();
        for &rows in actual {
            factors.learn(
                &[observation(7, 1000.0 * factor_of(&factors, 7), rows, 0)],
                ALL,
            );
        }
        (1000.0 * factor_of(&factors, 7)).round()
    }

    #[test]
    fn two_large_errors_give_about_the_larger_rows() {
        assert_eq!(rows_after(&[8000.0, 50000.0]), 50000.0);
        assert_eq!(rows_after(&[100.0, 10.0]), 90.0);
    }

    #[test]
    fn single_small_and_opposite_errors_give_no_correction() {
        for actual in [
            &[50000.0][..],
            &[10.0],
            &[3000.0; 3],
            &[50000.0, 10.0, 10.0],
            &[1000.0, 10.0, 10.0],
        ] {
            assert_eq!(rows_after(actual), 1000.0, "{actual:?}");
        }
    }

    #[test]
    fn varying_sizes_teach_no_underestimate() {
        let one_in_ten: Vec<_> = (1..=200)
            .map(|call| if call % 10 == 5 { 50000.0 } else { 10.0 })
            .collect();
        assert!((5..200).all(|calls| rows_after(&one_in_ten[..calls]) == 50000.0));
    }

    #[test]
    fn a_lasting_change_is_followed_in_the_end() {
        assert!(rows_after(&[&[50000.0; 2][..], &[200.0; 70]].concat()) < 800.0);
    }

    #[test]
    fn an_error_that_an_input_explains_is_not_corrected_again() {
        let mut factors = Factors::default();
        let nodes = [
            observation(1, 10.0, 1000.0, 0),
            observation(2, 10.0, 1000.0, 0b1),
            observation(3, 10.0, 50000.0, 0b11),
        ];
        assert!(!factors.learn(&nodes, ALL).is_revised && factors.learn(&nodes, ALL).is_revised);
        assert_eq!(
            [1, 2, 3].map(|node| factor_of(&factors, node)),
            [100.0, 1.0, 50.0]
        );
    }

    #[test]
    fn a_node_that_stopped_early_can_only_be_raised() {
        let mut factors = Factors::default();
        let nodes = [(1, 10.0), (2, 50000.0)].map(|(node, rows)| Observation {
            ran_to_end: false,
            ..observation(node, 1000.0, rows, 0)
        });
        (0..2).for_each(|_| _ = factors.learn(&nodes, ALL));
        assert_eq!([1, 2].map(|node| factor_of(&factors, node)), [1.0, 50.0]);
    }

    #[test]
    fn a_large_error_takes_the_place_of_an_accurate_estimate() {
        let mut factors = Factors::default();
        let mut nodes: Vec<_> = (0..40)
            .map(|node| observation(node, 100.0, 100.0, 0))
            .collect();
        nodes.push(observation(99, 10.0, 1000.0, 0));
        (0..2).for_each(|_| _ = factors.learn(&nodes, ALL));
        assert_eq!(factor_of(&factors, 99), 100.0);
    }
}
