//! How many groups some rows form, from the groups of a sample of them.

use rustc_hash::FxHashMap;

use super::marginal::Marginal;
use super::passing_rows::{count_bits, set_bits};
use super::sample::Sample;
use super::table::Summary;
use crate::query::{NULL_RANK, Query, WHOLE, is_gap};

/// A sample in which fewer than this share of rows are alone in their group shows the groups' sizes.
const FEW_SINGLETONS: f64 = 0.1;

/// How many of a sample's groups have each size.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupProfile {
    /// Ascending by size.
    spectrum: Vec<GroupsOfSize>,
    sampled: f64,
    /// The rows that the sample was drawn from.
    population: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct GroupsOfSize {
    size: f64,
    groups: f64,
}

impl GroupProfile {
    /// `keys` has a hash of each sampled row's group. `None` if there are none.
    pub fn new(keys: &[u64], population: f64) -> Option<Self> {
        let mut by_key =
            FxHashMap::<u64, u32>::with_capacity_and_hasher(keys.len(), Default::default());
        keys.iter()
            .for_each(|&key| *by_key.entry(key).or_default() += 1);
        let mut sizes: Vec<_> = by_key.into_values().collect();
        sizes.sort_unstable();
        let of_size = |same: &[u32]| GroupsOfSize {
            size: f64::from(same[0]),
            groups: same.len() as f64,
        };
        let (spectrum, sampled) = (
            sizes.chunk_by(u32::eq).map(of_size).collect(),
            keys.len() as f64,
        );
        (!keys.is_empty()).then_some(Self {
            spectrum,
            sampled,
            population: population.max(sampled),
        })
    }

    pub fn population(&self) -> f64 {
        self.population
    }

    fn of_size(&self, size: f64) -> f64 {
        self.spectrum
            .iter()
            .find(|entry| entry.size == size)
            .map_or(0.0, |entry| entry.groups)
    }

    /// The groups that the sample missed, by Chao and Lin's (2012) bound for sampling without replacement:
    /// f1² / (2 f2 + f1 q / (1 - q)), where fk groups have k rows and q is the sampled share.
    fn unseen(&self) -> f64 {
        let (singletons, unsampled) = (self.of_size(1.0), self.population - self.sampled);
        if singletons == 0.0 || unsampled == 0.0 {
            return 0.0;
        }
        // A few singletons with no doubleton beside them say little, and all of them say much.
        let doubletons = self.of_size(2.0).max(1.0 - singletons / self.sampled);
        singletons * singletons / (2.0 * doubletons + singletons * self.sampled / unsampled)
    }

    /// The groups among `rows` random rows of the population. It rises with them, to the sample's
    /// groups at its size, and on at the sample's slope to all the groups.
    pub fn groups_among(&self, rows: f64) -> f64 {
        let kept = (rows / self.sampled).min(1.0);
        let seen: f64 = self
            .spectrum
            .iter()
            .map(|entry| entry.groups * (1.0 - (1.0 - kept).powf(entry.size)))
            .sum();
        let (unseen, unsampled) = (self.unseen(), self.population - self.sampled);
        if rows <= self.sampled || unseen == 0.0 {
            return seen;
        }
        let further = ((rows - self.sampled) / unsampled).min(1.0);
        let unseen_size = (self.of_size(1.0) / self.sampled * unsampled / unseen).max(1.0);
        seen + unseen * (1.0 - (1.0 - further).powf(unseen_size))
    }

    /// The share of the groups of `rows` rows that have at least `size` of them. Unless the sample
    /// shows their sizes, these are taken to fall off geometrically from one.
    pub fn share_of_at_least(&self, size: f64, rows: f64) -> f64 {
        let groups = self.groups_among(rows).max(1.0);
        if size <= 1.0 {
            1.0
        } else if self.of_size(1.0) < FEW_SINGLETONS * self.sampled || rows < 1.5 * self.sampled {
            let large = self
                .spectrum
                .iter()
                .filter(|entry| entry.size * rows / self.sampled > size - 0.5);
            (large.map(|entry| entry.groups).sum::<f64>() / groups).min(1.0)
        } else {
            (1.0 - groups / rows).max(0.0).powf(size - 1.0)
        }
    }
}

/// At most `most` of the rows whose bits are set, evenly spread.
pub fn spread_rows(bits: &[u64], most: usize) -> Vec<usize> {
    let all = count_bits(bits);
    let (step, mut due) = (most.min(all), 0);
    let is_due = |_: &usize| {
        due += step;
        let is_due = due >= all;
        due -= if is_due { all } else { 0 };
        is_due
    };
    set_bits(bits).filter(is_due).collect()
}

/// Adds a column of some rows of a sample to their groups' hashes. A rank does not say which of a gap's
/// values a row has, so each row takes one by its number, and the same place in every column's gap.
pub fn add_to_keys(
    keys: &mut [u64],
    rows: &[usize],
    sample: &Sample,
    column: usize,
    counts: &Marginal,
) {
    const GOLDEN: u64 = 0x9E37_79B9_7F4A_7C15;
    let mix = |bits: u64| (bits ^ bits >> 29).wrapping_mul(GOLDEN).rotate_left(26);
    for (key, &row) in keys.iter_mut().zip(rows) {
        let rank = sample.columns[column].rank(row).min(counts.ranks() - 1);
        let values = if is_gap(rank) {
            counts.distinct_in_gap(rank)
        } else {
            1
        };
        let value = if u64::from(values) >= counts.count(rank) {
            row as u64
        } else {
            ((mix(mix(row as u64 + 1)) >> 32) * u64::from(values)) >> 32
        };
        *key = mix(mix(*key ^ u64::from(rank)) ^ if values > 1 { value } else { 0 });
    }
}

impl Summary {
    /// The groups that some columns form among the `population` of rows that pass a query, from at
    /// most `most` rows of the sample. `None` if none of its rows passes.
    pub fn group_profile(
        &self,
        query: &Query,
        columns: &[usize],
        population: f64,
        most: usize,
    ) -> Option<GroupProfile> {
        let rows = spread_rows(&self.sample().passing_rows(query).possibly, most);
        let mut keys = vec![0; rows.len()];
        for &column in columns {
            add_to_keys(
                &mut keys,
                &rows,
                self.sample(),
                column,
                &self.marginals()[column],
            );
        }
        GroupProfile::new(&keys, population)
    }

    /// The most values that a column can have among the rows that pass a query, NULL included.
    pub fn most_values(&self, query: &Query, column: usize) -> f64 {
        let counts = &self.marginals()[column];
        match query.filters.iter().find(|filter| filter.column == column) {
            None => (counts.values() + counts.count(NULL_RANK).min(1)) as f64,
            Some(filter) => {
                let spans = filter.selection.spans().iter();
                spans
                    .map(|span| {
                        (counts.values_within(span.start..span.end) as f64 * f64::from(span.share)
                            / f64::from(WHOLE))
                        .ceil()
                    })
                    .sum()
            }
        }
    }
}
