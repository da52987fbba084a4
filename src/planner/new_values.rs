//! The values of one column that came after training, as far as PostgreSQL's statistics show them.
//!
//! They are made into a second, small dictionary with counts, so that an estimate for them is
//! monotone for the same reasons as the model's.

use std::rc::Rc;

use monom_models::query::{NULL_RANK, Place, Rank, Selection, ValueSet, gap_rank, value_rank};
use monom_models::summary::Marginal;

use crate::pg::Oid;
use crate::pg::datum::{Kept, Scale, Value};
use crate::pg::statistics::ColumnStatistics;
use crate::store::layout::Slot;
use crate::store::values::{Constant, Values};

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
    pub values: Values,
    marginal: Marginal,
    /// The share of the relation that has such values.
    pub share: f64,
    /// What PostgreSQL expects of a value that its statistics do not name.
    pub one_value: f64,
    /// The statistics show that there are such values, though perhaps not which.
    pub is_evident: bool,
    /// The gaps of the model's dictionary that were empty and have room for a value.
    open_gaps: Rc<[Rank]>,
}

impl NewValues {
    pub fn new(
        slot: &Slot,
        known: &Values,
        counts: &Marginal,
        statistics: Option<ColumnStatistics>,
        growth: Growth,
    ) -> Option<Self> {
        let comparison = Some((
            slot.order.function([slot.order.input; 2])?,
            slot.order.input,
        ));
        let mut finder: Finder<'_> = Finder {
            slot,
            known,
            counts,
            comparison,
            growth,
            entries: Vec::new(),
        };
        let is_analysed: bool = statistics.is_some();
        let statistics: ColumnStatistics =
            statistics.unwrap_or_else(|| finder.assumed_statistics());
        let uncommon: f64 =
            (1.0 - statistics.null_share - statistics.common.iter().map(|own| own.1).sum::<f64>())
                .max(0.0);
        let distinct: f64 = if statistics.distinct < 0.0 {
            -statistics.distinct * growth.tuples
        } else {
            statistics.distinct
        };
        let mut one_value: f64 = uncommon / (distinct - statistics.common.len() as f64).max(1.0);

        if let Some(greatest) = finder.greatest() {
            finder.add(greatest, [0.0; 2]);
        }
        finder.add_buckets(&statistics.histogram, uncommon);
        let (in_buckets, more_values): (f64, f64) =
            (finder.found(), distinct - finder.known_distinct());
        if in_buckets > 0.0 && more_values >= 1.0 {
            one_value = one_value.min(in_buckets / more_values);
        }
        // A bucket ends at a value that some row has.
        for Entry(_, _, [own, before]) in &mut finder.entries {
            *own = before.min(one_value);
            *before -= *own;
        }
        finder.add_common(&statistics.common);
        let nulls: f64 = finder.surplus(NULL_RANK, statistics.null_share);

        let found: f64 = finder.found() + nulls;
        let rises: bool =
            statistics.correlation > ASCENDING && known.len() >= FEWEST_ASCENDING_VALUES;
        let unfound: f64 = if rises && found < 0.75 * growth.added {
            growth.added - found
        } else {
            0.0
        };
        let tail: f64 = unfound * (1.0 - statistics.null_share);
        // Statistics from before training may differ from the model by more than has changed since.
        let scale: f64 = (1.0 - tail) * (SURGE * growth.changed / found).min(1.0);

        let mut kept: Kept = Kept::new(slot.kind);
        let units = |share: f64| (share.clamp(0.0, 1.0) * RELATION) as u32;
        let values_in = |share: f64| (share / one_value.max(1.0 / growth.tuples)).ceil() as u32;
        let (mut rows, mut gaps): (Vec<u32>, Vec<u32>) = (vec![units(nulls * scale)], Vec::new());
        for Entry(_, value, [own, before]) in &finder.entries {
            kept.push(*value);
            rows.extend([before, own].map(|share| units(share * scale)));
            gaps.push(values_in(*before));
        }
        rows.push(units(tail));
        gaps.push(values_in(tail));
        let mut values: Values = Values::new(kept, slot, known.is_bytewise);
        values.beyond = Some(finder.span() * growth.table_added * unfound / growth.added)
            .filter(|beyond| beyond.is_finite() && *beyond > 0.0);
        let marginal: Marginal = Marginal::new(&rows, gaps).ok()?;
        let share: f64 = (marginal.rows() as f64 / RELATION).min(1.0);
        // ANALYZE makes no histogram of a single value.
        let has_lone_value: bool = is_analysed
            && statistics.histogram.is_empty()
            && more_values >= 1.0
            && one_value * growth.tuples >= 1.0;
        Some(Self {
            values,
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
            .selected(&Selection::new(set, &self.marginal, self.values.gaps()))
            / RELATION
    }

    /// Whether a selection of the model's dictionary could hold a value that training did not see.
    pub fn may_be_in(&self, selection: &Selection) -> bool {
        selection.spans().iter().any(|span| {
            let first: usize = self.open_gaps.partition_point(|&rank| rank < span.start);
            self.open_gaps
                .get(first)
                .is_some_and(|&rank| rank < span.end)
        })
    }
}

/// A value of a second dictionary, with its share of the relation and that of the gap before it.
struct Entry(Constant, Value, [f64; 2]);

/// Compares the statistics with what the model knows.
struct Finder<'a> {
    slot: &'a Slot,
    known: &'a Values,
    counts: &'a Marginal,
    comparison: Option<(Oid, Oid)>,
    growth: Growth,
    entries: Vec<Entry>,
}

fn measure(value: Value) -> f64 {
    value.measure().map_or(f64::NAN, |own| own.1)
}

impl Finder<'_> {
    fn add(&mut self, value: Value, shares: [f64; 2]) {
        let constant: Constant = Constant::new(value, self.comparison);
        match self
            .entries
            .binary_search_by(|entry| self.known.compare(self.slot, &entry.0, &constant))
        {
            Ok(at) => {
                self.entries[at].2 = [0, 1].map(|part| self.entries[at].2[part] + shares[part])
            }
            Err(at) => self.entries.insert(at, Entry(constant, value, shares)),
        }
    }

    fn found(&self) -> f64 {
        self.entries.iter().flat_map(|entry| entry.2).sum()
    }

    fn greatest(&self) -> Option<Value> {
        self.known
            .len()
            .checked_sub(1)
            .map(|last| self.known.get(last))
    }

    fn known_distinct(&self) -> f64 {
        let in_gaps =
            (0..=self.known.len()).map(|gap| f64::from(self.counts.distinct_in_gap(gap_rank(gap))));
        self.known.len() as f64 + in_gaps.sum::<f64>()
    }

    /// How far the values would reach if all were as dense as the upper half, which new rows continue.
    fn span(&self) -> f64 {
        let middle: Rank = self.counts.rank_at(
            self.counts
                .count(NULL_RANK)
                .midpoint(self.counts.rows() - 1),
        );
        let index: usize = usize::from(middle / 2).saturating_sub(1);
        self.greatest().map_or(f64::NAN, |last| {
            2.0 * (measure(last) - measure(self.known.get(index)))
        })
    }

    fn rank(&self, value: Value) -> Rank {
        match self.known.place(&Constant::new(value, self.comparison)) {
            Place::Value(index) => value_rank(index),
            Place::Gap { index, .. } => gap_rank(index),
        }
    }

    /// The share of rows that must be new for a value of this rank to have the share that it has `now`.
    fn surplus(&self, rank: Rank, now: f64) -> f64 {
        let before: f64 =
            self.counts.count(rank) as f64 / self.counts.rows() as f64 * self.growth.table_size;
        let has_surged: bool = now > SURGE * before + 4.0 * (now / ANALYSED_ROWS).sqrt();
        if before == 0.0 || has_surged {
            (now - before) / (1.0 - before)
        } else {
            0.0
        }
    }

    fn add_common(&mut self, common: &[(Value, f64)]) {
        for &(value, share) in common {
            let surplus: f64 = self.surplus(self.rank(value), share);
            if surplus > 0.0 {
                self.add(value, [surplus, 0.0]);
            }
        }
    }

    /// Adds the parts of a histogram, of a `share` of the rows, in which training saw nothing.
    fn add_buckets(&mut self, bounds: &[Value], share: f64) {
        let unseen_gap =
            |&value: &Value| Some(self.rank(value)).filter(|&rank| self.counts.count(rank) == 0);
        let gaps: Vec<Option<Rank>> = bounds.iter().map(unseen_gap).collect();
        let (first, last): (Rank, Rank) = (gap_rank(0), gap_rank(self.known.len()));
        for (bucket, gaps) in bounds.windows(2).zip(gaps.windows(2)) {
            let (low, high): (Value, Value) = (bucket[0], bucket[1]);
            let (from, to): (Value, Value) = match (gaps[0], gaps[1], self.greatest()) {
                (None, None, _) => continue,
                (None, Some(gap), Some(greatest)) if gap == last => (greatest, high),
                (Some(gap), None, Some(_)) if gap == first => (low, self.known.get(0)),
                _ => (low, high),
            };
            let by_width: f64 = (measure(to) - measure(from)) / (measure(high) - measure(low));
            let part: f64 = match gaps {
                [Some(_), Some(_)] => 1.0,
                _ if by_width < 1.0 => by_width,
                _ => 0.5,
            };
            self.add(from, [0.0; 2]);
            self.add(to, [0.0, part * share / (bounds.len() - 1) as f64]);
        }
    }

    /// For a column that was never analysed. Times and unique numbers are taken to rise.
    fn assumed_statistics(&self) -> ColumnStatistics {
        let distinct: f64 = self.known_distinct();
        let rises: bool = match self.greatest().and_then(Value::measure) {
            Some((Scale::LocalTime | Scale::ZonedTime, _)) => true,
            Some((Scale::Number, _)) => distinct > ASCENDING * self.counts.rows() as f64,
            _ => false,
        };
        ColumnStatistics {
            null_share: self.counts.count(NULL_RANK) as f64 / self.counts.rows() as f64,
            distinct: distinct.max(ASSUMED_VALUES),
            correlation: f64::from(rises),
            common: Vec::new(),
            histogram: Vec::new(),
        }
    }
}
