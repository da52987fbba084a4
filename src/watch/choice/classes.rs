//! The classes of one choice, in a fixed space that suits shared memory.

use serde::{Deserialize, Serialize};

use super::class::{Class, ClassKey, Evidence, Ranking};
use super::state::{Prospects, Reason};

const MAX_CLASSES: usize = 24;
/// Each eviction multiplies the usage of all classes by this, so that those of old plans go in the end.
const USAGE_DECAY: f32 = 0.99;
/// A class that was found slower is kept as if it had this many times its usage.
const SLOWER_WEIGHT: f32 = 100.0;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Classes([Option<Class>; MAX_CLASSES]);

impl Classes {
    fn iter(&self) -> impl Iterator<Item = &Class> + Clone {
        self.0.iter().map_while(Option::as_ref)
    }

    fn ranked(&self, ranking: Ranking) -> impl Iterator<Item = &Class> {
        self.iter().filter(move |class| class.ranking == ranking)
    }

    /// Returns a copy of a class, which is empty if it is new.
    pub fn get(&self, key: ClassKey) -> Class {
        let alike = |ranking| {
            self.ranked(ranking)
                .find(|class| class.key.shape == key.shape)
        };
        let slower_alike = || alike(Ranking::Slower).filter(|_| alike(Ranking::Faster).is_none());
        let known = self.iter().find(|class| class.key == key).copied();
        known.unwrap_or_else(|| Class::new(key, slower_alike()))
    }

    /// Stores a class after a call of `ms`. A new one replaces the least used if there is no room.
    pub fn put(&mut self, mut class: Class, ms: f32) {
        (class.last_ms, class.usage_ms) = (ms, class.usage_ms + ms.max(class.baseline.ms));
        let fits = |slot: &Option<Class>| slot.is_none_or(|known| known.key == class.key);
        let index = self.0.iter().position(fits).unwrap_or_else(|| self.evict());
        self.0[index] = Some(class);
    }

    fn evict(&mut self) -> usize {
        for class in self.0.iter_mut().flatten() {
            class.usage_ms *= USAGE_DECAY;
        }
        let weight = |class: &Class| match class.ranking {
            Ranking::Slower => SLOWER_WEIGHT * class.usage_ms,
            _ => class.usage_ms,
        };
        let weights = self.iter().map(weight).enumerate();
        let least = weights.min_by(|left, right| left.1.total_cmp(&right.1));
        least.map_or(0, |(index, _)| index)
    }

    pub fn has_faster(&self) -> bool {
        self.ranked(Ranking::Faster).next().is_some()
    }

    pub fn has_slower(&self) -> bool {
        self.ranked(Ranking::Slower).next().is_some()
    }

    /// Returns the mean, over the classes that have one, of the baseline's time.
    pub fn mean_baseline_ms(&self) -> Option<f32> {
        let times = self.iter().filter_map(|class| class.baseline.get());
        let count = times.clone().count();
        (count > 0).then(|| times.sum::<f32>() / count as f32)
    }

    /// Returns the evidence of the class with this ranking in which the two sides are furthest apart.
    pub fn best_evidence(&self, ranking: Ranking) -> Option<Evidence> {
        let measured = self
            .ranked(ranking)
            .filter(|class| class.has_both_times() || class.has_failed);
        let distance = |class: &Class| class.gain_ms().abs();
        let best = measured.max_by(|left, right| distance(left).total_cmp(&distance(right)));
        best.map(Class::evidence)
    }

    /// `expected_ms` is the time of one of the baseline's slow calls, which are likely those for which the plans differ.
    pub fn prospects(&self, expected_ms: Option<f32>) -> Prospects {
        let gains = self.ranked(Ranking::Faster).map(Class::gain_ms);
        Prospects {
            best_gain_ms: gains.reduce(f32::max),
            unproven_gain_ms: self
                .iter()
                .map(|class| class.unproven_gain_ms(expected_ms))
                .sum(),
        }
    }

    /// Returns why the candidate would not be worth its cost.
    pub fn reason_to_hand_back(&self) -> Reason {
        match self.0[0] {
            None => Reason::NoEstimates,
            Some(_) if self.iter().any(Class::has_differed) => Reason::NoGain,
            Some(_) => Reason::SamePlan,
        }
    }
}
