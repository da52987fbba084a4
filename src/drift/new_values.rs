//! The values of one column that came after training, as far as PostgreSQL's statistics show them.
//!
//! They are made into a second, small dictionary with counts, so that an estimate for them is
//! monotone for the same reasons as the model's.

use std::sync::Arc;

use monom_models::query::{
    DictionaryPosition, NULL_RANK, Rank, Selection, ValueSet, gap_rank, value_rank,
};
use monom_models::summary::Marginal;

use crate::pg::catalog::{OwnedValues, Scale, Value, measure};
use crate::pg::optimizer::{ColumnStatistics, CommonValue};
use crate::store::model::column::LearnedColumn;
use crate::store::model::dictionary::{Constant, TypedDictionary};

/// The whole relation, in the units of a second dictionary's counts.
const RELATION: f64 = (1u32 << 30) as f64;
/// A column this well ordered on disk is taken to go on rising in rows that ANALYZE has not seen.
const ASCENDING: f64 = 0.95;
const FEWEST_ASCENDING_VALUES: usize = 30;
/// What PostgreSQL assumes of a column without statistics.
const ASSUMED_VALUES: f64 = 200.0;
/// The rows that ANALYZE reads by default, which say how far a share of its may be off by chance.
const ANALYSED_ROWS: f64 = 30_000.0;
/// A value that training saw has new rows once it is this many times as common, beyond chance.
const SURGE: f64 = 1.25;

/// How a relation has changed. Shares are of its rows now.
#[derive(Clone, Copy)]
pub struct Growth {
    pub tuples: f64,
    /// The share that was added or updated, at most.
    pub changed: f64,
    /// The share that was added.
    pub added: f64,
    /// The rows added to the model's whole table, over those that it had.
    pub table_added: f64,
    /// The rows of the model's whole table, over the relation's.
    pub table_size: f64,
}

pub struct NewValues {
    pub dictionary: TypedDictionary,
    marginal: Marginal,
    /// The share of the relation that has such values.
    pub share: f64,
    /// What PostgreSQL expects of a value that its statistics do not name.
    pub one_value: f64,
    /// The statistics show that there are such values, though perhaps not which.
    pub is_evident: bool,
    /// The gaps of the model's dictionary that were empty and have room for a value.
    open_gaps: Arc<[Rank]>,
}

impl NewValues {
    /// Compares a column's statistics, if it has any, with its `known` values and their `counts`.
    pub fn new(
        column: &LearnedColumn,
        known: &TypedDictionary,
        counts: &Marginal,
        statistics: Option<ColumnStatistics>,
        growth: Growth,
    ) -> Option<Self> {
        let mut finder = Finder {
            column,
            known,
            counts,
            growth,
            entries: Vec::new(),
        };
        let is_analysed = statistics.is_some();
        let statistics = statistics.unwrap_or_else(|| finder.assumed_statistics());
        let common_share: f64 = statistics
            .common
            .iter()
            .map(|common| common.frequency)
            .sum();
        let uncommon_share = (1.0 - statistics.null_fraction - common_share).max(0.0);
        let distinct = if statistics.distinct < 0.0 {
            -statistics.distinct * growth.tuples
        } else {
            statistics.distinct
        };
        let more_values = distinct - finder.known_distinct();
        let mut one_value = uncommon_share / (distinct - statistics.common.len() as f64).max(1.0);

        if let Some(greatest) = finder.greatest() {
            finder.entry(greatest);
        }
        finder.add_buckets(&statistics.histogram, uncommon_share);
        if finder.found() > 0.0 && more_values >= 1.0 {
            one_value = one_value.min(finder.found() / more_values);
        }
        // A bucket ends at a value that some row has.
        for entry in &mut finder.entries {
            entry.share = entry.share_before.min(one_value);
            entry.share_before -= entry.share;
        }
        finder.add_common(&statistics.common);
        let nulls = finder.surplus(NULL_RANK, statistics.null_fraction);

        // Added rows that the statistics do not show lie past the end, if the column rises.
        let found = finder.found() + nulls;
        let rises =
            statistics.correlation > ASCENDING && known.values.len() >= FEWEST_ASCENDING_VALUES;
        let unfound = if rises && found < 0.75 * growth.added {
            growth.added - found
        } else {
            0.0
        };
        let tail = unfound * (1.0 - statistics.null_fraction);
        // Statistics from before training may differ from the model by more than has changed since.
        let scale = (1.0 - tail) * (SURGE * growth.changed / found).min(1.0);

        let units = |share: f64| (share.clamp(0.0, 1.0) * RELATION) as u32;
        let values_in = |share: f64| (share / one_value.max(1.0 / growth.tuples)).ceil() as u32;
        let mut values = OwnedValues::new(column.type_oid);
        let (mut rows_by_rank, mut values_by_gap) = (vec![units(nulls * scale)], Vec::new());
        for entry in &finder.entries {
            values.push(entry.value);
            rows_by_rank
                .extend([entry.share_before, entry.share].map(|share| units(share * scale)));
            values_by_gap.push(values_in(entry.share_before));
        }
        rows_by_rank.push(units(tail));
        values_by_gap.push(values_in(tail));
        let mut dictionary = TypedDictionary::new(values, column, known.is_bytewise);
        let tail_width = finder.span() * growth.table_added * unfound / growth.added;
        dictionary.last_gap_width =
            (tail_width.is_finite() && tail_width > 0.0).then_some(tail_width);
        let marginal = Marginal::new(&rows_by_rank, values_by_gap).ok()?;
        let share = (marginal.rows() as f64 / RELATION).min(1.0);
        // ANALYZE makes no histogram of a single value.
        let has_lone_value = is_analysed
            && statistics.histogram.is_empty()
            && more_values >= 1.0
            && one_value * growth.tuples >= 1.0;
        Some(Self {
            dictionary,
            marginal,
            share,
            one_value: if one_value * growth.tuples < 0.5 {
                0.0
            } else {
                one_value.min(growth.changed)
            },
            is_evident: share > 0.0 || has_lone_value,
            open_gaps: known.open_gaps(counts),
        })
    }

    /// The share of the relation whose new values are in a set of the second dictionary.
    pub fn within(&self, set: &ValueSet) -> f64 {
        self.marginal
            .selected_rows(&Selection::new(set, &self.marginal, self.dictionary.gaps()))
            / RELATION
    }

    /// Whether a selection of the model's dictionary could hold a value that training did not see.
    pub fn may_be_in(&self, selection: &Selection) -> bool {
        selection.spans().iter().any(|span| {
            let first = self.open_gaps.partition_point(|&rank| rank < span.start);
            self.open_gaps
                .get(first)
                .is_some_and(|&rank| rank < span.end)
        })
    }
}

/// A value of a second dictionary. Shares are of the relation.
struct Entry<'a> {
    value: Value<'a>,
    constant: Constant<'a>,
    share: f64,
    /// That of the gap before it.
    share_before: f64,
}

/// Compares the statistics with what the model knows.
struct Finder<'a> {
    column: &'a LearnedColumn,
    known: &'a TypedDictionary,
    counts: &'a Marginal,
    growth: Growth,
    /// Ascending.
    entries: Vec<Entry<'a>>,
}

fn number(value: Value) -> f64 {
    measure::of(value).map_or(f64::NAN, |measure| measure.number)
}

impl<'a> Finder<'a> {
    fn constant(&self, value: Value<'a>) -> Constant<'a> {
        Constant::new(value, Some(self.column.own_comparison))
    }

    /// Adds one if the value has none.
    fn entry(&mut self, value: Value<'a>) -> &mut Entry<'a> {
        let constant = self.constant(value);
        let found = self
            .entries
            .binary_search_by(|entry| self.known.compare(self.column, &entry.constant, &constant));
        let at = found.unwrap_or_else(|at| {
            self.entries.insert(
                at,
                Entry {
                    value,
                    constant,
                    share: 0.0,
                    share_before: 0.0,
                },
            );
            at
        });
        &mut self.entries[at]
    }

    fn found(&self) -> f64 {
        self.entries
            .iter()
            .map(|entry| entry.share + entry.share_before)
            .sum()
    }

    fn greatest(&self) -> Option<Value<'a>> {
        self.known
            .values
            .len()
            .checked_sub(1)
            .map(|last| self.known.values.get(last))
    }

    fn known_distinct(&self) -> f64 {
        let kept = self.known.values.len();
        kept as f64
            + (0..=kept)
                .map(|gap| f64::from(self.counts.distinct_in_gap(gap_rank(gap))))
                .sum::<f64>()
    }

    /// How far the values would reach if all were as dense as the upper half, which new rows continue.
    fn span(&self) -> f64 {
        let middle = self.counts.rank_at(
            self.counts
                .count(NULL_RANK)
                .midpoint(self.counts.rows() - 1),
        );
        let index = usize::from(middle / 2).saturating_sub(1);
        self.greatest().map_or(f64::NAN, |last| {
            2.0 * (number(last) - number(self.known.values.get(index)))
        })
    }

    fn rank(&self, value: Value) -> Rank {
        match self.known.locate(&self.constant(value)) {
            DictionaryPosition::Value(index) => value_rank(index),
            DictionaryPosition::Gap { index, .. } => gap_rank(index),
        }
    }

    /// The share of rows that must be new for a value of this rank to have the share that it has `now`.
    fn surplus(&self, rank: Rank, now: f64) -> f64 {
        let before =
            self.counts.count(rank) as f64 / self.counts.rows() as f64 * self.growth.table_size;
        let has_surged = now > SURGE * before + 4.0 * (now / ANALYSED_ROWS).sqrt();
        if before == 0.0 || has_surged {
            (now - before) / (1.0 - before)
        } else {
            0.0
        }
    }

    fn add_common(&mut self, common: &[CommonValue<'a>]) {
        for &CommonValue {
            value,
            frequency: share,
        } in common
        {
            let surplus = self.surplus(self.rank(value), share);
            if surplus > 0.0 {
                self.entry(value).share += surplus;
            }
        }
    }

    /// Adds the parts of a histogram, of a `share` of the rows, in which training saw nothing.
    fn add_buckets(&mut self, bounds: &[Value<'a>], share: f64) {
        let empty_gap =
            |&value: &Value| Some(self.rank(value)).filter(|&rank| self.counts.count(rank) == 0);
        let gaps: Vec<_> = bounds.iter().map(empty_gap).collect();
        let (first, last) = (gap_rank(0), gap_rank(self.known.values.len()));
        for (&[low, high], &[low_gap, high_gap]) in bounds.array_windows().zip(gaps.array_windows())
        {
            let (from, to) = match (low_gap, high_gap, self.greatest()) {
                (None, None, _) => continue,
                (None, Some(gap), Some(greatest)) if gap == last => (greatest, high),
                (Some(gap), None, Some(_)) if gap == first => (low, self.known.values.get(0)),
                _ => (low, high),
            };
            let by_width = (number(to) - number(from)) / (number(high) - number(low));
            let part = match (low_gap, high_gap) {
                (Some(_), Some(_)) => 1.0,
                _ if by_width < 1.0 => by_width,
                _ => 0.5,
            };
            self.entry(from);
            self.entry(to).share_before += part * share / (bounds.len() - 1) as f64;
        }
    }

    /// For a column that was never analysed. Times and unique numbers are taken to rise.
    fn assumed_statistics(&self) -> ColumnStatistics<'a> {
        let distinct = self.known_distinct();
        let rises = match self
            .greatest()
            .and_then(measure::of)
            .map(|measure| measure.scale)
        {
            Some(Scale::LocalTime | Scale::ZonedTime) => true,
            Some(Scale::Number) => distinct > ASCENDING * self.counts.rows() as f64,
            _ => false,
        };
        ColumnStatistics {
            null_fraction: self.counts.count(NULL_RANK) as f64 / self.counts.rows() as f64,
            distinct: distinct.max(ASSUMED_VALUES),
            correlation: f64::from(rises),
            common: Vec::new(),
            histogram: Vec::new(),
        }
    }
}
