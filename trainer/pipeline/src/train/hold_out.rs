//! Holds out some of the labelled queries and pairs from training, to measure the model on.

use std::hash::Hash;

use rand::seq::SliceRandom;
use rustc_hash::FxHashSet;

use crate::context::Random;
use crate::queries::{LearnedSchema, Pair, QueryHash, Select};
use crate::score::LabelledWorkload;

/// One distinct query or pair in this many is held out.
const HOLD_OUT_ONE_IN: usize = 10;
/// The most queries, and the most pairs, that a model is measured on.
const MAX_HELD_OUT: usize = 1000;

pub struct Divided {
    pub training: LabelledWorkload,
    pub held_out: LabelledWorkload,
}

/// Divides queries and pairs that are in random order. Every copy of a held-out query is kept from training, and so is
/// every pair that has one.
pub fn divide(
    schema: &LearnedSchema,
    queries: Vec<(Select, u64)>,
    pairs: Vec<Pair>,
    random: &mut Random,
) -> Divided {
    let query_hashes = Vec::from_iter(queries.iter().map(|(select, _)| schema.hash(select)));
    let held_queries = first_tenth(shuffled_distinct(&query_hashes, random));
    let hashes_of = |pair: &Pair| [schema.hash(&pair.loose), schema.hash(&pair.tight)];
    let pair_hashes = Vec::from_iter(pairs.iter().map(hashes_of));
    let has_held_query =
        |pair: &[QueryHash; 2]| pair.iter().any(|query| held_queries.contains(query));
    // The pairs that cannot be trained on come first, so that as few others as possible are held out.
    let (barred, others): (Vec<_>, Vec<_>) = shuffled_distinct(&pair_hashes, random)
        .into_iter()
        .partition(has_held_query);
    let mut held_pairs = first_tenth([&barred[..], &others].concat());
    held_pairs.extend(barred);

    let [queries, held_out_queries] = separate(queries, &query_hashes, &held_queries);
    let [pairs, held_out_pairs] = separate(pairs, &pair_hashes, &held_pairs);
    Divided {
        training: LabelledWorkload::new(queries, pairs),
        held_out: LabelledWorkload::new(held_out_queries, held_out_pairs),
    }
}

/// Returns each hash once, in an order that does not favour the frequent ones. Those are the simplest queries, and would
/// flatter the held-out scores.
fn shuffled_distinct<H: Copy + Eq + Hash>(hashes: &[H], random: &mut Random) -> Vec<H> {
    let mut seen = FxHashSet::default();
    let mut distinct = Vec::from_iter(hashes.iter().copied().filter(|&hash| seen.insert(hash)));
    distinct.shuffle(random);
    distinct
}

/// Returns the first tenth of the hashes: at least one, unless that would leave none.
fn first_tenth<H: Eq + Hash>(distinct: Vec<H>) -> FxHashSet<H> {
    let count = match distinct.len() {
        0 | 1 => 0,
        all => (all / HOLD_OUT_ONE_IN).clamp(1, MAX_HELD_OUT),
    };
    distinct.into_iter().take(count).collect()
}

/// Returns the items to train on, and up to [`MAX_HELD_OUT`] of those whose hashes are `held`.
fn separate<T, H: Eq + Hash>(items: Vec<T>, hashes: &[H], held: &FxHashSet<H>) -> [Vec<T>; 2] {
    let (mut training, mut held_out) = (Vec::new(), Vec::new());
    for (item, hash) in items.into_iter().zip(hashes) {
        if !held.contains(hash) {
            training.push(item);
        } else if held_out.len() < MAX_HELD_OUT {
            held_out.push(item);
        }
    }
    [training, held_out]
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::context::{Stream, random};

    fn held(items: &[u32], seed: u64) -> FxHashSet<u32> {
        first_tenth(shuffled_distinct(items, &mut random(seed, Stream::Check)))
    }

    #[test]
    fn a_frequent_item_is_held_out_no_more_often_than_a_rare_one() {
        let items = Vec::from_iter((0..100).flat_map(|item| [0, item]));
        let times = (0..200)
            .filter(|&seed| held(&items, seed).contains(&0))
            .count();
        assert!((10..=35).contains(&times), "{times}");
    }

    #[test]
    fn every_copy_of_a_held_out_item_is_kept_from_training() {
        let items = Vec::from_iter((0..600).map(|index| index % 30));
        let held = held(&items, 0);
        let [training, held_out] = separate(items.clone(), &items, &held);
        assert_eq!((training.len(), held_out.len()), (540, 60));
        assert!(training.iter().all(|item| !held_out.contains(item)));
    }

    #[test]
    fn something_is_always_left_to_train_on() {
        let held = |items: &[u32]| held(items, 0).len();
        assert_eq!([held(&[]), held(&[7; 50]), held(&[7, 8, 7])], [0, 0, 1]);
    }
}
