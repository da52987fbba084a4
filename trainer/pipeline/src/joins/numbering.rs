//! Giving the values of a group of keys small numbers, in bounded memory.
//!
//! If there are too many values they are thinned: one in n is kept and stands for n. It is chosen by its hash, so that
//! every table keeps the same ones (Chen and Yi, 2017). Values that sampling must not miss are all kept and stand for
//! themselves: those of small tables, and the most common values of the others.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::context::Monitor;
use crate::error::Result;
use crate::scan::NULL_HASH;
use crate::scratch::Column;
use crate::size_budget::SMALL_TABLE_ROWS;

/// The number of a key that has a NULL in it.
pub const NULL_VALUE: u32 = 0;
/// The number of every value that thinning drops.
pub const DROPPED_VALUE: u32 = u32::MAX;
/// The most values of one group that are numbered. This many just fill a hash table of 2^22 slots.
pub const MAX_VALUES: usize = 3_500_000;

/// A value is common if it occurs this often among at most this many evenly spaced rows.
const COMMON_HITS: u32 = 4;
const MAX_PROBED_ROWS: usize = 1 << 18;
/// The hashes from which a group's distinct values are estimated, within about one percent.
const SKETCH_HASHES: usize = 1 << 15;
const PHASE: &str = "numbering keys";

/// How a group's values are numbered.
#[derive(Clone, Copy, Debug)]
pub struct Numbering {
    /// How many numbers there are, including [`NULL_VALUE`].
    pub count: usize,
    /// Numbers from this one on stand for `thinning` values each.
    pub first_thinned: u32,
    pub thinning: u32,
}

impl Numbering {
    /// Returns how many values a number stands for.
    pub fn weight(&self, value: u32) -> u32 {
        if value < self.first_thinned {
            1
        } else {
            self.thinning
        }
    }
}

pub struct NumberedKey {
    pub values: Column<u32>,
    /// Whether each of the key's values is kept and stands only for itself.
    pub is_exact: bool,
}

/// Numbers the values of some keys, in the order in which they first occur. They are thinned only if there are more
/// than about `max_values`.
pub fn number(
    monitor: &dyn Monitor,
    keys: Vec<Column<u64>>,
    max_values: usize,
) -> Result<(Numbering, Vec<NumberedKey>)> {
    let thinning = thinning(monitor, &keys, max_values)?;
    // Half of the numbers go to sampled values, and the keys share the rest for the values that are always kept.
    let quota = (max_values / 2 / keys.len()).max(SMALL_TABLE_ROWS as usize);
    let is_exact = |key: &Column<u64>| thinning == 1 || key.rows() <= quota;
    let mut numbers = Numbers::default();
    for key in keys.iter().filter(|_| thinning > 1) {
        if is_exact(key) {
            for_each_hash(monitor, key, 1, |hash| _ = numbers.add(hash))?;
        } else {
            add_most_common(monitor, key, quota, &mut numbers)?;
        }
    }
    let first_thinned = numbers.next();
    let highest_kept = u64::MAX / u64::from(thinning);
    let mut number = |&hash: &u64| match hash {
        NULL_HASH => NULL_VALUE,
        _ if hash <= highest_kept => numbers.add(hash),
        _ => numbers.of_hash.get(&hash).copied().unwrap_or(DROPPED_VALUE),
    };
    let mut numbered = Vec::new();
    for key in keys {
        numbered.push(NumberedKey {
            is_exact: is_exact(&key),
            values: key.narrow(|hashes| {
                monitor.progress(PHASE, 0, 1)?;
                Ok(hashes.iter().map(&mut number).collect())
            })?,
        });
    }
    let values = Numbering {
        count: numbers.next() as usize,
        first_thinned,
        thinning,
    };
    Ok((values, numbered))
}

#[derive(Default)]
struct Numbers {
    of_hash: FxHashMap<u64, u32>,
}

impl Numbers {
    fn next(&self) -> u32 {
        NULL_VALUE + 1 + self.of_hash.len() as u32
    }

    fn add(&mut self, hash: u64) -> u32 {
        let next = self.next();
        *self.of_hash.entry(hash).or_insert(next)
    }
}

/// Returns n such that one value in n is kept: one if the keys have at most `max_values` distinct values, and otherwise
/// enough to leave half that many. The distinct values are estimated from the lowest hashes (Wegman's adaptive
/// sampling).
fn thinning(monitor: &dyn Monitor, keys: &[Column<u64>], max_values: usize) -> Result<u32> {
    if keys.iter().map(Column::rows).sum::<usize>() <= max_values {
        return Ok(1);
    }
    let (mut lowest, mut halvings) = (FxHashSet::default(), 0);
    for key in keys {
        for_each_hash(monitor, key, 1, |hash| {
            let is_new = hash.leading_zeros() >= halvings && lowest.insert(hash);
            if is_new && lowest.len() > SKETCH_HASHES {
                halvings += 1;
                lowest.retain(|hash| hash.leading_zeros() >= halvings);
            }
        })?;
    }
    Ok(match lowest.len() << halvings {
        distinct if distinct <= max_values => 1,
        distinct => distinct.div_ceil(max_values / 2) as u32,
    })
}

/// Numbers at most `quota` of the key's most common values.
fn add_most_common(
    monitor: &dyn Monitor,
    key: &Column<u64>,
    quota: usize,
    numbers: &mut Numbers,
) -> Result<()> {
    let probed = (quota * COMMON_HITS as usize).min(MAX_PROBED_ROWS);
    let mut hits = FxHashMap::<u64, u32>::default();
    for_each_hash(monitor, key, key.rows().div_ceil(probed), |hash| {
        let hits = hits.entry(hash).or_default();
        *hits += 1;
        if *hits == COMMON_HITS {
            numbers.add(hash);
        }
    })
}

/// Visits one row in `stride`, unless its key is NULL.
fn for_each_hash(
    monitor: &dyn Monitor,
    key: &Column<u64>,
    stride: usize,
    mut visit: impl FnMut(u64),
) -> Result<()> {
    for block in 0..key.blocks() {
        monitor.progress(PHASE, 0, 1)?;
        let hashes = key.block(block)?;
        let probed = hashes.iter().copied().step_by(stride);
        probed
            .filter(|&hash| hash != NULL_HASH)
            .for_each(&mut visit);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scan::scramble;
    use crate::scratch::{BLOCK_ROWS, Scratch};

    struct Quiet;

    impl Monitor for Quiet {
        fn progress(&self, _: &str, _: u64, _: u64) -> Result<()> {
            Ok(())
        }

        fn notice(&self, _: &str) {}
    }

    /// Numbers the keys of a parent of 400,000 rows, a child with a third of its rows on one of them, and a small
    /// child.
    fn parent_and_children(max_values: usize) -> (Numbering, [Vec<u32>; 3]) {
        let scratch = Scratch::new(std::env::temp_dir(), 1 << 20);
        let column = |keys: Vec<i64>| {
            let (hashes, mut column) = (keys.into_iter().map(scramble), scratch.column());
            for block in hashes.collect::<Vec<_>>().chunks(BLOCK_ROWS) {
                column.push(block).unwrap();
            }
            column
        };
        let keys = [
            (0..400_000).collect(),
            (0..300_000)
                .map(|n| if n < 100_000 { 5 } else { n })
                .collect(),
            (1000..2000).collect(),
        ];
        let (values, keys) = number(&Quiet, keys.map(column).into(), max_values).unwrap();
        let read = |key: usize| {
            let column = &keys[key].values;
            let blocks = (0..column.blocks()).map(|block| column.block(block).unwrap());
            blocks.collect::<Vec<_>>().concat()
        };
        (values, std::array::from_fn(read))
    }

    #[test]
    fn values_that_fit_are_all_kept() {
        let (values, [parent, child, _]) = parent_and_children(420_000);
        assert_eq!((values.count, values.thinning), (400_001, 1));
        assert!(parent.into_iter().eq(1..=400_000));
        assert_eq!((child[0], child[200_000]), (6, 200_001));
    }

    #[test]
    fn too_many_values_are_thinned_alike_in_every_key() {
        let (values, [parent, child, small]) = parent_and_children(40_000);
        assert!(values.count <= 40_000, "{values:?}");
        assert!(child[100_000..] == parent[100_000..300_000] && small == parent[1000..2000]);
        for value in small.iter().chain(&child[..1]) {
            assert_eq!(values.weight(*value), 1);
        }
        for key in [parent, child] {
            let kept = key.iter().filter(|&&value| value != DROPPED_VALUE);
            let rows: u32 = kept.map(|&value| values.weight(value)).sum();
            let ratio = f64::from(rows) / key.len() as f64;
            assert!((0.97..1.03).contains(&ratio), "{ratio}");
        }
    }
}
