//! Rows with values that the model never saw, such as keys past its maximum or a new category.
//!
//! PostgreSQL's statistics say where such values are. They are made into a second, small dictionary
//! for each column, so that the estimate for new rows is monotone for the same reasons as the
//! model's. It is added to the model's; a switch from one estimator to the other would not be.

use std::cell::RefCell;
use std::rc::Rc;

use monom_models::join::NewRows;
use monom_models::query::{Alternatives, Filter, Place, Query, Selection, gap_rank};
use monom_models::summary::Marginal;
use monom_models::table::TableModel;

use super::usable::Usable;
use crate::pg::datum::{Kept, Value};
use crate::pg::session;
use crate::pg::statistics::{self, ColumnStatistics};
use crate::store::cache;
use crate::store::layout::Slot;
use crate::store::values::{Constant, Values};

/// The whole table, in the units of a second dictionary's counts.
const TABLE: f64 = (1u32 << 30) as f64;
/// A column this well ordered on disk is taken to go on rising in rows that ANALYZE has not seen.
const ASCENDING: f64 = 0.95;
const FEWEST_ASCENDING_VALUES: usize = 30;

/// The statistics, growth and change that an [`Unseen`] was built for.
type Occasion = (u64, i32, i32);

#[derive(Default)]
pub struct UnseenCache(RefCell<Option<(Occasion, Rc<Unseen>)>>);

struct Column {
    values: Values,
    marginal: Marginal,
    /// The share of the table that has such values.
    share: f64,
    /// What PostgreSQL expects of a value that its statistics do not name.
    one_value: f64,
}

pub struct Unseen {
    columns: Vec<Option<Column>>,
    /// The share of rows that are new in the columns that mark most new rows, such as a serial key.
    marked: f64,
    /// The share of rows that are new in some other column.
    scattered: f64,
}

impl Unseen {
    /// `None` while nothing has changed.
    pub fn of(usable: &Usable, tuples: f64) -> Option<Rc<Self>> {
        let Usable { trained, layout, change, is_part } = usable;
        (change.share > 0.0 && layout.class.tuples >= 0.0).then_some(())?;
        let before: f64 =
            if *is_part { layout.class.tuples } else { trained.model().description.rows as f64 };
        // In steps of a fifth, so that it is not built again for every new page.
        let [growth, changed] = [1.0 - before / tuples, change.share]
            .map(|share| (share.clamp(1e-9, 0.99).log2() * 4.0).round() as i32);
        let key: Occasion = (cache::statistics_generation(), growth, changed);
        if let Some((_, known)) = layout.unseen.0.borrow().as_ref().filter(|known| known.0 == key) {
            return Some(known.clone());
        }
        let [growth, changed] = [growth, changed].map(|steps| (f64::from(steps) / 4.0).exp2().min(0.99));
        let column = |(at, slot): (usize, &Slot)| {
            let statistics = statistics::of(
                layout.relation,
                *slot.reads.first().filter(|_| slot.expression.is_none())?,
                slot.kind,
            )?;
            let known = (
                trained.values(at).ok().filter(|own| own.len() > 0)?,
                &trained.model().summary().marginals()[at],
            );
            Column::new(slot, known, &statistics, tuples, [growth, changed])
        };
        let columns: Vec<Option<Column>> =
            session::with_scratch_memory(|| layout.slots.iter().enumerate().map(column).collect());
        let marked: f64 = columns.iter().flatten().map(|own| own.share).fold(0.0, f64::max);
        let others = columns.iter().flatten().filter(|own| !own.marks(marked));
        let scattered: f64 =
            others.map(|own| own.share.max(own.one_value)).fold(0.0, f64::max).min(1.0 - marked);
        let unseen: Rc<Self> = Rc::new(Self { columns, marked, scattered });
        layout.unseen.0.replace(Some((key, unseen.clone())));
        Some(unseen)
    }

    pub fn values(&self, column: usize) -> Option<&Values> {
        self.columns[column].as_ref().map(|own| &own.values)
    }

    /// `query` and `alternatives` are the same clauses, in the model's dictionaries and in these.
    /// `learned` is the model's share for them, given the `bounds`.
    pub fn new_rows(
        &self,
        model: &TableModel,
        query: &Query,
        bounds: &Query,
        alternatives: &Alternatives,
        learned: f64,
    ) -> NewRows {
        let marginals: &[Marginal] = model.summary().marginals();
        let is_marker =
            |filter: &Filter| self.columns[filter.column].as_ref().is_some_and(|own| own.marks(self.marked));
        let without_markers = |filters: &[Filter]| {
            model.estimate(&Query::conjunction(
                filters.iter().filter(|own| !is_marker(own)).cloned().collect(),
            ))
        };
        let hull = [alternatives.hull()];
        let (terms, sets) = match alternatives.terms() {
            sets if sets.len() == query.terms().len() => (query.terms(), sets),
            _ => (std::slice::from_ref(&query.filters), &hull[..]),
        };
        let (mut marked, mut scattered): (f64, f64) = (0.0, 0.0);
        for (term, sets) in terms.iter().zip(sets) {
            let (mut by_markers, mut by_all): (f64, f64) = (1.0, 1.0);
            for filter in term {
                let marginal: &Marginal = &marginals[filter.column];
                let bound: Option<&Filter> = bounds.filters.iter().find(|own| own.column == filter.column);
                let old: f64 = marginal.selected(&filter.selection)
                    / bound.map_or(marginal.rows() as f64, |own| marginal.selected(&own.selection));
                let Some(column) = &self.columns[filter.column] else {
                    by_all *= old;
                    continue;
                };
                let set = sets.iter().find(|own| own.0 == filter.column);
                let placed = set.map_or(0.0, |own| {
                    column.marginal.selected(&Selection::new(&own.1, &column.marginal, column.values.gaps()))
                        / TABLE
                });
                let new: f64 = placed.max(if marginal.reaches_unseen(&filter.selection) {
                    column.one_value
                } else {
                    0.0
                });
                // The passing share of a part of the table that holds all of this column's new values.
                let among = |part: f64| (new / part + (1.0 - column.share / part).max(0.0) * old).min(1.0);
                by_markers *= if is_marker(filter) { among(self.marked) } else { 1.0 };
                by_all *= among(if is_marker(filter) { 1.0 } else { self.scattered.max(1e-12) });
            }
            // In their other columns, marked rows are taken to be like the old ones.
            let is_plain: bool =
                terms.len() == 1 && query.alternatives.is_empty() && !term.iter().any(is_marker);
            marked += by_markers
                * if is_plain {
                    learned
                } else {
                    without_markers(term) / without_markers(&bounds.filters).max(1.0)
                };
            scattered += by_all;
        }
        let share: f64 = self.marked + self.scattered;
        NewRows {
            share,
            passing: (self.marked * marked.min(1.0) + self.scattered * scattered.min(1.0)) / share.max(1e-12),
        }
    }
}

/// A value of a second dictionary, with its share of the table and that of the gap before it.
struct Entry(Constant, Value, [f64; 2]);

impl Column {
    fn marks(&self, marked: f64) -> bool {
        self.share > 0.0 && self.share >= marked / 2.0
    }

    fn new(
        slot: &Slot,
        (known, counts): (&Values, &Marginal),
        statistics: &ColumnStatistics,
        tuples: f64,
        [growth, changed]: [f64; 2],
    ) -> Option<Self> {
        let comparison = Some((slot.order.function([slot.order.input; 2])?, slot.order.input));
        let unseen_gap = |value: Value| match known.place(&Constant::new(value, comparison)) {
            Place::Gap { index, .. } if counts.count(gap_rank(index)) == 0 => Some(index),
            _ => None,
        };
        let mut entries: Vec<Entry> = Vec::new();
        let mut add = |value: Value, shares: [f64; 2]| {
            let constant: Constant = Constant::new(value, comparison);
            match entries.binary_search_by(|entry| known.compare(slot, &entry.0, &constant)) {
                Ok(at) => entries[at].2 = [entries[at].2[0] + shares[0], entries[at].2[1] + shares[1]],
                Err(at) => entries.insert(at, Entry(constant, value, shares)),
            }
        };
        let (least, greatest): (Value, Value) = (known.get(0), known.get(known.len() - 1));
        add(greatest, [0.0; 2]);
        statistics
            .common
            .iter()
            .filter(|own| unseen_gap(own.0).is_some())
            .for_each(|&(value, share)| add(value, [share, 0.0]));

        let uncommon: f64 =
            (1.0 - statistics.null_share - statistics.common.iter().map(|own| own.1).sum::<f64>()).max(0.0);
        let measure = |value: Value| value.measure().map_or(f64::NAN, |own| own.1);
        for bucket in statistics.histogram.windows(2) {
            let (low, high): (Value, Value) = (bucket[0], bucket[1]);
            let (from, to, part): (Value, Value, f64) = match [low, high].map(unseen_gap) {
                [None, None] => continue,
                [Some(_), Some(_)] => (low, high, 1.0),
                [None, Some(gap)] if gap == known.len() => {
                    (greatest, high, (measure(high) - measure(greatest)) / (measure(high) - measure(low)))
                }
                [Some(0), None] => {
                    (low, least, (measure(least) - measure(low)) / (measure(high) - measure(low)))
                }
                _ => (low, high, 0.5),
            };
            add(from, [0.0; 2]);
            add(
                to,
                [
                    0.0,
                    uncommon / (statistics.histogram.len() - 1) as f64
                        * if part.is_finite() { part } else { 0.5 },
                ],
            );
        }

        let distinct: f64 =
            if statistics.distinct < 0.0 { -statistics.distinct * tuples } else { statistics.distinct };
        let one_value: f64 = uncommon / (distinct - statistics.common.len() as f64).max(1.0);
        let found: f64 = entries.iter().flat_map(|entry| entry.2).sum();
        let span: f64 = measure(entries[entries.len() - 1].1) - measure(least);
        let rises: bool =
            statistics.correlation > ASCENDING && known.len() >= FEWEST_ASCENDING_VALUES && span.is_finite();
        let tail: f64 = if rises && found < 0.75 * growth { growth - found } else { 0.0 };

        let mut kept: Kept = Kept::new(slot.kind);
        let units = |share: f64| (share.clamp(0.0, 1.0) * TABLE) as u32;
        let values_in = |share: f64| (share / one_value.max(1.0 / tuples)).ceil() as u32;
        let (mut counts, mut gaps): (Vec<u32>, Vec<u32>) = (vec![0], Vec::new());
        for Entry(_, value, [own, before]) in &entries {
            kept.push(*value);
            counts.extend([before, own].map(|share| units(share * (1.0 - tail))));
            gaps.push(values_in(*before));
        }
        counts.push(units(tail));
        gaps.push(values_in(tail));
        let mut values: Values = Values::new(kept, slot, known.is_bytewise);
        values.beyond = Some(span * tail / (1.0 - tail)).filter(|&beyond| beyond > 0.0);
        let marginal: Marginal = Marginal::new(&counts, gaps).ok()?;
        Some(Self {
            values,
            share: (marginal.rows() as f64 / TABLE).min(1.0),
            marginal,
            one_value: one_value.min(changed),
        })
    }
}
