//! Estimates the number of groups among some rows from the groups in a sample of them.

use rustc_hash::{FxBuildHasher, FxHashMap};

use super::GOLDEN;
use super::marginal::Marginal;
use super::passing_rows::{count_bits, set_bits};
use super::sample::Sample;
use super::table::Summary;
use crate::query::{NULL_RANK, Query, Span, WHOLE, is_gap};

/// If less than this fraction of a sample's rows are alone in their group, its group sizes are trusted.
const FEW_SINGLETONS: f64 = 0.1;
/// The sample rows whose pairs estimate a self-join. They make two million pairs.
const SELF_JOIN_ROWS: usize = 2048;

/// How many of a sample's groups have each size.
#[derive(Clone, Debug, PartialEq)]
pub struct GroupProfile {
    /// The frequency of each group size, in ascending order of size.
    frequencies: Vec<GroupsOfSize>,
    sampled: f64,
    /// The number of rows that the sample was drawn from.
    population: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct GroupsOfSize {
    size: f64,
    groups: f64,
}

impl GroupProfile {
    /// Builds a profile from a hash of each sampled row's group. Returns `None` for an empty sample.
    pub fn new(keys: &[u64], population: f64) -> Option<Self> {
        if keys.is_empty() {
            return None;
        }
        let mut by_key = FxHashMap::<_, u32>::with_capacity_and_hasher(keys.len(), FxBuildHasher);
        for &key in keys {
            *by_key.entry(key).or_default() += 1;
        }
        let mut sizes: Vec<_> = by_key.into_values().collect();
        sizes.sort_unstable();
        let frequency = |same: &[u32]| GroupsOfSize {
            size: f64::from(same[0]),
            groups: same.len() as f64,
        };
        Some(Self {
            frequencies: sizes.chunk_by(u32::eq).map(frequency).collect(),
            sampled: keys.len() as f64,
            population: population.max(keys.len() as f64),
        })
    }

    pub fn population(&self) -> f64 {
        self.population
    }

    /// Returns how many of the sample's groups have exactly `size` rows.
    fn frequency(&self, size: f64) -> f64 {
        self.frequencies
            .iter()
            .find(|entry| entry.size == size)
            .map_or(0.0, |entry| entry.groups)
    }

    /// Estimates the groups that the sample missed, by Chao and Lin's (2012) bound for sampling without replacement:
    /// f1² / (2 f2 + f1 q / (1 - q)), where fk groups have k rows and q is the sampling fraction.
    fn unseen_groups(&self) -> f64 {
        let (singletons, unsampled) = (self.frequency(1.0), self.population - self.sampled);
        if singletons == 0.0 || unsampled == 0.0 {
            return 0.0;
        }
        // Without doubletons, a few singletons are weak evidence of unseen groups, but all singletons are strong.
        let doubletons = self.frequency(2.0).max(1.0 - singletons / self.sampled);
        singletons * singletons / (2.0 * doubletons + singletons * self.sampled / unsampled)
    }

    /// Estimates the groups among `rows` random rows of the population. Up to the sample's size, a group of k rows
    /// appears with probability 1 - (1 - rows / sampled)^k. Beyond it, the unseen groups are added at first at the
    /// sample's rate of singletons, and all are there at the population's size.
    pub fn groups_among(&self, rows: f64) -> f64 {
        let kept = (rows / self.sampled).min(1.0);
        let seen: f64 = self
            .frequencies
            .iter()
            .map(|entry| entry.groups * (1.0 - (1.0 - kept).powf(entry.size)))
            .sum();
        let (unseen, unsampled) = (self.unseen_groups(), self.population - self.sampled);
        if rows <= self.sampled || unseen == 0.0 {
            return seen;
        }
        let further = ((rows - self.sampled) / unsampled).min(1.0);
        let unseen_size = (self.frequency(1.0) / self.sampled * unsampled / unseen).max(1.0);
        seen + unseen * (1.0 - (1.0 - further).powf(unseen_size))
    }

    /// Estimates the fraction of the groups among `rows` rows that have at least `size` rows. Scales the sample's group
    /// sizes if they can be trusted, and otherwise assumes a geometric distribution.
    pub fn fraction_with_at_least(&self, size: f64, rows: f64) -> f64 {
        let groups = self.groups_among(rows).max(1.0);
        if size <= 1.0 {
            1.0
        } else if self.frequency(1.0) < FEW_SINGLETONS * self.sampled || rows < 1.5 * self.sampled {
            let large = self
                .frequencies
                .iter()
                .filter(|entry| entry.size * rows / self.sampled > size - 0.5);
            (large.map(|entry| entry.groups).sum::<f64>() / groups).min(1.0)
        } else {
            (1.0 - groups / rows).max(0.0).powf(size - 1.0)
        }
    }
}

/// Returns at most `max_rows` of the rows whose bits are set, evenly spaced.
pub fn spread_rows(bits: &[u64], max_rows: usize) -> Vec<usize> {
    let all = count_bits(bits);
    let (step, mut due) = (max_rows.min(all), 0);
    let is_due = |_: &usize| {
        due += step;
        let is_due = due >= all;
        due -= if is_due { all } else { 0 };
        is_due
    };
    set_bits(bits).filter(is_due).collect()
}

/// Mixes one column of some sample `rows` into their group hashes. A rank does not say which of a gap's values a row
/// has, so the row's number picks one, at the same relative position in every column's gap.
pub fn hash_group_column(
    keys: &mut [u64],
    rows: &[usize],
    sample: &Sample,
    column: usize,
    counts: &Marginal,
) {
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
    /// Profiles the groups that `columns` form among the `population` of rows that pass a query, from at most
    /// `max_rows` rows of the sample. Returns `None` if no sample row passes.
    pub fn group_profile(
        &self,
        query: &Query,
        columns: &[usize],
        population: f64,
        max_rows: usize,
    ) -> Option<GroupProfile> {
        let rows = spread_rows(&self.sample().passing_rows(query).possibly, max_rows);
        let mut keys = vec![0; rows.len()];
        for &column in columns {
            let counts = &self.marginals[column];
            hash_group_column(&mut keys, &rows, &self.sample, column, counts);
        }
        GroupProfile::new(&keys, population)
    }

    /// Returns the chance that two random rows agree on all the columns, divided by the product of that chance for each.
    /// A row agrees with itself, and pairs of different rows are counted in the sample.
    pub fn self_join_dependence(&self, columns: &[usize]) -> f64 {
        let (all, sampled) = (
            self.rows().max(1) as f64,
            self.sample.rows().min(SELF_JOIN_ROWS),
        );
        let rows: Vec<_> = (0..sampled)
            .map(|index| index * self.sample.rows() / sampled)
            .collect();
        let selectivity = |columns: &[usize]| {
            let mut keys = vec![0; rows.len()];
            for &column in columns {
                hash_group_column(
                    &mut keys,
                    &rows,
                    &self.sample,
                    column,
                    &self.marginals[column],
                );
            }
            let has_no_null = |row: usize| {
                columns
                    .iter()
                    .all(|&column| self.sample.rank(row, column) != NULL_RANK)
            };
            let mut keys: Vec<_> = keys
                .into_iter()
                .zip(&rows)
                .filter(|&(_, &row)| has_no_null(row))
                .map(|(key, _)| key)
                .collect();
            keys.sort_unstable();
            let pairs: usize = keys
                .chunk_by(u64::eq)
                .map(|same| same.len() * (same.len() - 1))
                .sum();
            let of_others = pairs as f64 / (sampled * sampled.saturating_sub(1)).max(1) as f64;
            (of_others * (all - 1.0) + 1.0) / all
        };
        let each = columns.iter().map(|&column| selectivity(&[column]));
        selectivity(columns) / each.product::<f64>()
    }

    /// Returns the most distinct values, NULL included, that a column can have among the rows that pass a query.
    pub fn max_distinct(&self, query: &Query, column: usize) -> f64 {
        let counts = &self.marginals()[column];
        let Some(filter) = query.filters.iter().find(|filter| filter.column == column) else {
            return (counts.distinct_values() + counts.count(NULL_RANK).min(1)) as f64;
        };
        let selected = |span: &Span| {
            let values = counts.distinct_within(span.start..span.end) as f64;
            (values * f64::from(span.fraction) / f64::from(WHOLE)).ceil()
        };
        filter.selection.spans().iter().map(selected).sum()
    }
}
