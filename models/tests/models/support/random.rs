//! Seeded choices, and weights that no training would give.

use std::ops::Range;

use monom_models::network::{Config, Weights};
use rand::{Rng, SeedableRng};

pub type Random = rand_chacha::ChaCha8Rng;

pub fn seeded(seed: u64) -> Random {
    Random::seed_from_u64(seed)
}

/// Each seed with its generator, so that a failure can name it.
pub fn seeds(range: Range<u64>) -> impl Iterator<Item = (u64, Random)> {
    range.map(|seed| (seed, seeded(seed)))
}

pub fn pick<T: Clone>(items: &[T], random: &mut Random) -> T {
    items[random.random_range(0..items.len())].clone()
}

/// The starting weights, each moved by up to `noise`.
pub fn weights(config: &impl Config, noise: f32, random: &mut Random) -> Weights {
    let mut weights = Weights::initial(config, random);
    for array in weights.arrays.values_mut() {
        let moved = |value: &f32| value + noise * random.random_range(-1.0..1.0);
        array.values = array.values.iter().map(moved).collect();
    }
    weights
}

/// Mostly small, since wild weights leave every estimate at one of its bounds.
pub fn noise(random: &mut Random) -> f32 {
    pick(&[0.0, 0.1, 0.1, 0.3, 0.3, 1.0, 3.0, 900.0], random)
}
