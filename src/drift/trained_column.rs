//! A column as training saw it, against which the page sample and `pg_statistic` are compared.

use monom_models::query::{DictionaryPosition, NULL_RANK, Rank, gap_rank, value_rank};
use monom_models::summary::Marginal;

use crate::pg::catalog::{OwnedValues, Scale, Value, measure, with_comparator};
use crate::pg::optimizer::ColumnStatistics;
use crate::store::model::column::LearnedColumn;
use crate::store::model::dictionary::{Constant, TypedDictionary};

/// A column with this correlation, and this many values, is assumed to go on rising.
const MIN_RISING_CORRELATION: f64 = 0.95;
const MIN_RISING_VALUES: usize = 30;
/// A column counts as unique if it has this many distinct values for each row.
const MIN_UNIQUE: f64 = 0.95;
/// PostgreSQL's `DEFAULT_NUM_DISTINCT`.
const DEFAULT_DISTINCT: f64 = 200.0;

#[derive(Clone, Copy)]
pub struct TrainedColumn<'a> {
    pub column: &'a LearnedColumn,
    pub dictionary: &'a TypedDictionary,
    pub counts: &'a Marginal,
}

impl<'a> TrainedColumn<'a> {
    /// Returns the fraction of the trained rows that had a value, or any value in its gap. `None` is NULL.
    pub fn frequency(self, value: Option<Value>) -> f64 {
        let constant = value.map(|value| Constant::new(value, Some(self.column.own_comparison)));
        let rank = match constant.map(|constant| self.dictionary.locate(&constant)) {
            None => NULL_RANK,
            Some(DictionaryPosition::Value(index)) => value_rank(index),
            Some(DictionaryPosition::Gap { index, .. }) => gap_rank(index),
        };
        self.counts.count(rank) as f64 / self.counts.rows() as f64
    }

    /// Returns a new dictionary of some of the column's `values`, and the rank of each in it. `None` is NULL.
    pub fn sort(self, values: &[Option<Value>]) -> (TypedDictionary, Vec<Rank>) {
        let (column, is_bytewise) = (self.column, self.dictionary.is_bytewise);
        let not_null = |index| Some((index, values[index]?));
        let mut sorted: Vec<(usize, Value)> = (0..values.len()).filter_map(not_null).collect();
        let mut distinct = OwnedValues::new(column.type_oid);
        let mut ranks = vec![NULL_RANK; values.len()];
        with_comparator(column.own_comparison.function, column.collation, |btree| {
            let mut compare = |left: Value, right: Value| match is_bytewise {
                true => left.text_bytes().cmp(&right.text_bytes()),
                false => btree(left, right),
            };
            sorted.sort_unstable_by(|left, right| compare(left.1, right.1));
            for equal in sorted.chunk_by(|left, right| compare(left.1, right.1).is_eq()) {
                for &(index, _) in equal {
                    ranks[index] = value_rank(distinct.len());
                }
                distinct.push(equal[0].1);
            }
        });
        (TypedDictionary::new(distinct, column, is_bytewise), ranks)
    }

    pub fn greatest(self) -> Option<Value<'a>> {
        let values = &self.dictionary.values;
        Some(values.get(values.len().checked_sub(1)?))
    }

    /// Whether the column's values rise with the table's physical order, as a serial key's or a timestamp's do.
    pub fn is_rising(self, statistics: &ColumnStatistics) -> bool {
        statistics.correlation > MIN_RISING_CORRELATION
            && self.dictionary.values.len() >= MIN_RISING_VALUES
    }

    /// Returns twice the distance from the median to the greatest value, since new rows are expected to continue at
    /// the density of the upper half. Returns `None` for a type without distances.
    pub fn span(self) -> Option<f64> {
        let (counts, greatest) = (self.counts, measure::of(self.greatest()?)?);
        let rank = counts.rank_at(counts.count(NULL_RANK).midpoint(counts.rows() - 1));
        let index = usize::from(rank / 2).saturating_sub(1);
        Some(2.0 * (greatest.number - measure::of(self.dictionary.values.get(index))?.number))
    }

    /// Returns statistics for a column that has none. Times and unique numbers are assumed to rise.
    pub fn assumed_statistics(self) -> ColumnStatistics<'static> {
        let distinct = self.counts.distinct_values() as f64;
        let greatest = self.greatest().and_then(measure::of);
        let rises = greatest.is_some_and(|greatest| match greatest.scale {
            Scale::LocalTime | Scale::ZonedTime => true,
            Scale::Number => distinct > MIN_UNIQUE * self.counts.rows() as f64,
            Scale::OfType(_) => false,
        });
        ColumnStatistics {
            null_fraction: self.frequency(None),
            distinct: distinct.max(DEFAULT_DISTINCT),
            correlation: f64::from(rises),
            ..ColumnStatistics::default()
        }
    }
}
