//! The new values of one column: those that training never saw, and those that have become much more frequent.
//!
//! They get a small dictionary with counts, like the model's, so estimates on them are monotone for the same reasons.
//! The page sample fills it. `pg_statistic` supplies only what the sample cannot:
//!
//! - the most common values, since ANALYZE reads more rows, and also reads pages in which only a few were updated;
//! - the number of distinct values, and whether the column rises with the table's physical order;
//! - the histogram, for a learned expression and for a relation that has no sample.

use std::sync::Arc;

use monom_models::limits;
use monom_models::query::{Rank, Selection, ValueSet, gap_rank, value_rank};
use monom_models::summary::Marginal;

use super::histogram::{self, Frequency};
use super::page_sample::{PageSample, SampledColumn};
use super::trained_column::TrainedColumn;
use crate::pg::catalog::Value;
use crate::pg::optimizer::ColumnStatistics;
use crate::store::model::dictionary::TypedDictionary;

/// The rank of a sampled value that is too long to sort. No other row has the rank of a gap.
pub const UNKNOWN_RANK: Rank = gap_rank(0);
/// The count that stands for the whole relation in [`NewValues::counts`].
const ALL_ROWS: f64 = (1u32 << 30) as f64;
const BUCKETS: f64 = 64.0;
/// Statistics that show less than this part of the added rows are assumed to be older than those rows.
const MIN_ANALYSED: f64 = 0.75;
/// The rows that ANALYZE reads at the default statistics target.
const ANALYSED_ROWS: f64 = 30_000.0;

/// How a relation has changed since training.
#[derive(Clone, Copy)]
pub struct Growth {
    /// The relation's current rows.
    pub tuples: f64,
    /// The greatest fraction of those rows that can have been inserted or updated.
    pub changed: f64,
    /// The fraction of those rows that was inserted.
    pub added: f64,
    /// The rows inserted into the model's whole table, over its rows at training.
    pub table_growth_ratio: f64,
    /// The rows of the model's whole table, over the relation's.
    pub table_to_relation_ratio: f64,
}

pub struct NewValues {
    pub dictionary: TypedDictionary,
    /// The rank of each row of the page sample, or `None` if the sample lacks the column.
    pub sample_ranks: Option<Vec<Rank>>,
    counts: Marginal,
    /// The fraction of the relation that has a new value.
    pub fraction: f64,
    /// The fraction that is expected to have any one value that was not observed.
    one_value: f64,
    /// The gaps of the model's dictionary that were empty, and could hold a value.
    open_gaps: Arc<[Rank]>,
}

impl NewValues {
    /// Finds a column's new values in its statistics and, if it has one, its page sample.
    pub fn find(
        trained: TrainedColumn,
        statistics: &ColumnStatistics,
        sampled: Option<(&PageSample, &SampledColumn)>,
        growth: Growth,
    ) -> Option<Self> {
        // Both inputs go into one dictionary. Where both have a value, the higher frequency wins.
        let mut listed = listed_values(trained, statistics, sampled.is_none(), growth);
        let sampled_rows = sampled.map_or(0, |(sample, _)| sample.origins.len());
        listed.truncate(limits::VALUES.saturating_sub(sampled_rows));
        let mut values: Vec<_> = listed.iter().map(|&(value, _)| value).collect();
        if let Some((sample, column)) = sampled {
            let sortable = |row| column.value(row).filter(|_| column.is_sortable(row));
            values.extend((0..sample.origins.len()).map(sortable));
        }
        let (mut dictionary, mut ranks) = trained.sort(&values);
        let mut sample_ranks = ranks.split_off(listed.len());
        // NULL comes first, so a value's index here is half its rank.
        let mut frequencies = vec![Frequency::default(); dictionary.values.len() + 1];
        if let Some((sample, column)) = sampled {
            for row in (0..sample.origins.len()).filter(|&row| !column.is_sortable(row)) {
                sample_ranks[row] = UNKNOWN_RANK;
            }
            frequencies = sampled_frequencies(trained, sample, &dictionary, &sample_ranks, growth);
        }
        for (&(_, listed), rank) in listed.iter().zip(ranks) {
            if listed.fraction > frequencies[usize::from(rank / 2)].fraction {
                frequencies[usize::from(rank / 2)] = listed;
            }
        }
        let found: f64 = frequencies.iter().map(|value| value.fraction).sum();
        let one_value = uncommon_value_frequency(trained, statistics, &frequencies, growth.tuples);

        // In a rising column, the added rows that came after the last one observed lie past the greatest value.
        let unobserved = match sampled {
            _ if !trained.is_rising(statistics) => 0.0,
            Some((sample, _)) => growth.added.min(sample.rows_after_last() / growth.tuples),
            None if found < MIN_ANALYSED * growth.added => growth.added - found,
            None => 0.0,
        };
        let past_greatest = unobserved * (1.0 - statistics.null_fraction);
        let width = (trained.span())
            .map(|span| span * growth.table_growth_ratio * unobserved / growth.added);
        dictionary.last_gap_width = width.filter(|width| width.is_normal());

        // Statistics from before training may differ from the model by more than has changed since.
        let scale = ((growth.changed - past_greatest).max(0.0) / found).min(1.0);
        let (gap_width, depth) = (|gap| dictionary.gap_width(gap), growth.changed / BUCKETS);
        let mut by_rank = vec![frequencies[0].fraction];
        by_rank.extend(histogram::spread(&frequencies[1..], gap_width, depth, one_value).concat());
        by_rank.iter_mut().for_each(|fraction| *fraction *= scale);
        by_rank.push(past_greatest);

        let values_in = |gap: &f64| (gap / one_value.max(1.0 / growth.tuples)).ceil() as u32;
        let values_by_gap: Vec<_> = by_rank[1..].iter().step_by(2).map(values_in).collect();
        let rows: Vec<_> = by_rank
            .iter()
            .map(|rank| (rank * ALL_ROWS) as u32)
            .collect();
        let counts = Marginal::new(&rows, values_by_gap).ok()?;
        let has_rows = one_value * growth.tuples >= 0.5;
        let one_value = f64::from(has_rows) * one_value.min(growth.changed);
        Some(Self {
            dictionary,
            sample_ranks: sampled.map(|_| sample_ranks),
            fraction: (counts.rows() as f64 / ALL_ROWS).max(one_value),
            counts,
            one_value,
            open_gaps: trained.dictionary.open_gaps(trained.counts),
        })
    }

    /// Returns a filter's selectivity among the rows that have new values. The filter is `set` in this dictionary, and
    /// `in_model` in the model's. If it admits any value that training never saw, it gets at least one value's rows.
    pub fn selectivity(&self, set: &ValueSet, in_model: &Selection) -> f64 {
        let admits_unseen = in_model.spans().iter().any(|span| {
            let gaps_below = |end| self.open_gaps.partition_point(|&gap| gap < end);
            gaps_below(span.start) < gaps_below(span.end)
        });
        let selection = Selection::new(set, &self.counts, self.dictionary.gaps());
        let floor = if admits_unseen { self.one_value } else { 0.0 };
        floor.max(self.counts.selected_rows(&selection) / ALL_ROWS) / self.fraction
    }
}

/// Returns those of NULL (as `None`) and the most common values that ANALYZE found more often than training did.
/// `with_histogram` adds both bounds of each bucket that ends where training saw no rows, with its rows on the upper.
fn listed_values<'a>(
    trained: TrainedColumn<'a>,
    statistics: &ColumnStatistics<'a>,
    with_histogram: bool,
    growth: Growth,
) -> Vec<(Option<Value<'a>>, Frequency)> {
    let mut listed = Vec::new();
    let values = statistics.common_values.iter().copied().map(Some);
    let common = values.zip(&statistics.common_frequencies);
    for (value, &observed) in common.chain([(None, &statistics.null_fraction)]) {
        // All of the table's rows with a value may be in this one partition.
        let before = trained.frequency(value) * growth.table_to_relation_ratio;
        let frequency = Frequency::surplus(observed, observed * ANALYSED_ROWS, before);
        listed.extend((frequency.fraction > 0.0).then_some((value, frequency)));
    }
    if with_histogram {
        let depth = statistics.uncommon_fraction() / (statistics.histogram.len() as f64 - 1.0);
        let (bucket, empty) = (Frequency::surplus(depth, 1.0, 0.0), Frequency::default());
        // The greatest trained value cuts short the bucket that straddles it.
        listed.push((trained.greatest(), empty));
        for &[low, high] in statistics.histogram.array_windows() {
            if trained.frequency(Some(high)) == 0.0 {
                listed.extend([(Some(low), empty), (Some(high), bucket)]);
            }
        }
    }
    listed
}

/// Compares the sample's new rows with the trained rows, for NULL and then for each value of `dictionary`.
fn sampled_frequencies(
    trained: TrainedColumn,
    sample: &PageSample,
    dictionary: &TypedDictionary,
    ranks: &[Rank],
    growth: Growth,
) -> Vec<Frequency> {
    let mut tallies = vec![(0.0, 0.0); usize::from(value_rank(dictionary.values.len()))];
    for (origin, &rank) in sample.origins.iter().zip(ranks) {
        if origin.is_new() {
            let (rows, hits) = &mut tallies[usize::from(rank)];
            *rows += sample.strata[origin.stratum()].weight;
            *hits += 1.0;
        }
    }
    let all_rows: f64 = tallies.iter().map(|(rows, _)| rows).sum();
    let frequency = |(value, &(rows, hits))| {
        if hits == 0.0 {
            return Frequency::default();
        }
        let mut frequency = Frequency::surplus(rows / all_rows, hits, trained.frequency(value));
        frequency.fraction *= sample.new_rows / growth.tuples;
        frequency
    };
    let values = [None].into_iter().chain(dictionary.values.iter().map(Some));
    values
        .zip(tallies.iter().step_by(2))
        .map(frequency)
        .collect()
}

/// Returns the frequency of a value that is not among the most common, as PostgreSQL's `var_eq_const` computes it.
/// If the column has gained distinct values since training, the result is at most their average frequency.
fn uncommon_value_frequency(
    trained: TrainedColumn,
    statistics: &ColumnStatistics,
    new: &[Frequency],
    tuples: f64,
) -> f64 {
    let distinct = statistics.distinct.max(-statistics.distinct * tuples);
    let uncommon_values = (distinct - statistics.common_values.len() as f64).max(1.0);
    let average = statistics.uncommon_fraction() / uncommon_values;
    let gained = distinct - trained.counts.distinct_values() as f64;
    match new.iter().map(|value| value.uncommon()).sum::<f64>() {
        in_gained if in_gained > 0.0 && gained >= 1.0 => average.min(in_gained / gained),
        _ => average,
    }
}
