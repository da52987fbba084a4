//! Estimates the groups that some keys form among a query's rows, and their sizes.
//!
//! The keys are split into factors: the columns of one star of learned joins, those of each other table, and all that
//! are not learned. A factor's groups are counted on a sample, or by PostgreSQL. Factors are assumed to be independent.

use monom_models::summary::GroupProfile;

use super::key::LearnedKey;
use crate::estimate::joins::JoinEstimates;
use crate::estimate::scan::ScanEstimate;
use crate::pg::nodes::Expr;
use crate::pg::optimizer::{Root, grouping};

/// One row in this many is sampled, within the limits below, so that the work stays small beside the query's.
const ROWS_PER_SAMPLED_ROW: f64 = 16.0;
const MIN_SAMPLED: f64 = 512.0;
const MAX_SAMPLED: f64 = 4096.0;
const SAMPLE_FACTOR_FOR_SIZES: f64 = 4.0;
/// A column with more distinct values than this fraction of the rows gains values as the table grows, as in ANALYZE.
const GROWING_DISTINCT_FRACTION: f64 = 0.1;

/// Returns how many of `rows` rows to sample for the number of their groups, or for the groups' sizes too.
pub fn sample_size(rows: f64, needs_sizes: bool) -> usize {
    let factor = if needs_sizes {
        SAMPLE_FACTOR_FOR_SIZES
    } else {
        1.0
    };
    (factor * (rows / ROWS_PER_SAMPLED_ROW).clamp(MIN_SAMPLED, MAX_SAMPLED)) as usize
}

pub struct Groups {
    pub count: f64,
    rows: f64,
    /// The groups' sizes, if one sample shows all the keys.
    profile: Option<GroupProfile>,
}

impl Groups {
    /// Estimates the groups among `rows` rows of the query level's whole join. There must be a `learned` key.
    /// `narrowed` takes the place of one table's estimate in the join.
    ///
    /// With several factors, the rows fall at random on the product of their counts. The result is at least the
    /// largest factor's count, and at most `rows`.
    pub fn new(
        root: Root,
        joins: Option<&mut JoinEstimates>,
        narrowed: Option<&ScanEstimate>,
        mut learned: Vec<LearnedKey<'_>>,
        others: &[Expr],
        rows: f64,
        sampled: usize,
    ) -> Self {
        let is_joined = joins.is_some();
        let (mut factors, mut largest, mut combinations, mut profile) = (0, 1.0_f64, 1.0, None);
        let mut add_factor = |count: f64, sizes| {
            factors += 1;
            largest = largest.max(count);
            combinations *= count.max(1.0);
            profile = if factors == 1 { sizes } else { None };
        };
        if let Some(joins) = joins
            && let Some((profile, in_star)) =
                joins.take_group_profile(&mut learned, narrowed, sampled)
        {
            let count = profile.groups_among(rows.min(profile.population()));
            add_factor(count.min(max_groups(&in_star)), Some(profile));
        }
        learned.sort_by_key(|key| key.table.scan.rel.rti());
        for keys in learned.chunk_by(|left, right| left.table.scan.rel == right.table.scan.rel) {
            let mut table_rows = keys[0].table.rows().max(1.0);
            if is_joined {
                // A join repeats some of the table's rows, and drops others.
                table_rows = occupied_bins(table_rows, rows);
            }
            let (count, profile) = Self::in_table(keys, table_rows, sampled);
            add_factor(count, profile);
        }
        if !others.is_empty() {
            add_factor(grouping::estimate_num_groups(root, others, rows), None);
        }
        let count = match factors {
            1 => largest.min(rows),
            _ => occupied_bins(combinations, rows).max(largest).min(rows),
        };
        Self {
            count,
            rows,
            profile,
        }
    }

    /// Estimates the groups among `rows` of the rows that pass one table's filters, from the model's sample. If no
    /// sample row passes, each row is assumed to be a group, up to [`max_groups`].
    fn in_table(keys: &[LearnedKey<'_>], rows: f64, sampled: usize) -> (f64, Option<GroupProfile>) {
        let ScanEstimate { scan, learned, .. } = keys[0].table;
        let (query, max) = (scan.query_within_bounds(learned), max_groups(keys));
        let columns: Vec<_> = keys.iter().map(|key| key.column).collect();
        let summary = scan.serving.model().summary();
        let population = scan.tuples * learned.selectivity;
        let Some(profile) = summary.group_profile(&query, &columns, population, sampled) else {
            return (rows.min(max), None);
        };
        let mut count = profile.groups_among(rows);
        // With one key and no filter on another column, the true total is known, so scale the sample's to it.
        let is_on_key = query.filters.iter().all(|it| it.column == columns[0]);
        if columns.len() == 1 && is_on_key && query.alternatives.is_empty() {
            count *= max / profile.groups_among(profile.population());
        }
        (count.min(max).min(rows), Some(profile))
    }

    /// Returns the fraction of the groups that have at least `size` rows, if the groups' sizes are known.
    pub fn fraction_with_at_least(&self, size: f64) -> Option<f64> {
        match size <= 1.0 {
            true => Some(1.0),
            false => Some(
                self.profile
                    .as_ref()?
                    .fraction_with_at_least(size, self.rows),
            ),
        }
    }

    /// Returns the fraction of the groups that keep a row if each row stays with this probability.
    pub fn fraction_left(&self, selectivity: f64) -> Option<f64> {
        let profile = self.profile.as_ref()?;
        Some(profile.groups_among(self.rows * selectivity) / profile.groups_among(self.rows))
    }
}

/// Returns an upper bound on the groups: the product of each key's distinct values within its own filter.
fn max_groups(keys: &[LearnedKey<'_>]) -> f64 {
    let distinct = |LearnedKey { table, column }: &LearnedKey<'_>| {
        let serving = &table.scan.serving;
        let query = table.scan.query_within_bounds(&table.learned);
        let summary = serving.model().summary();
        let distinct = summary.max_distinct(&query, *column).max(1.0);
        match distinct > GROWING_DISTINCT_FRACTION * summary.rows() as f64 {
            true => distinct * serving.change.rows / summary.rows() as f64,
            false => distinct,
        }
    };
    keys.iter().map(distinct).product()
}

/// Returns the expected number of non-empty bins, if each ball falls in a random one: bins (1 - exp(-balls / bins)).
fn occupied_bins(bins: f64, balls: f64) -> f64 {
    -bins * (-balls / bins).exp_m1()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn occupied_bins_tend_to_the_fewer_of_bins_and_balls() {
        assert!((occupied_bins(1e18, 1000.0) - 1000.0).abs() < 1e-6);
        assert!((occupied_bins(10.0, 1e6) - 10.0).abs() < 1e-6);
        assert_eq!(occupied_bins(1000.0, 1000.0).round(), 632.0);
    }
}
