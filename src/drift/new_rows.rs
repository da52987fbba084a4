//! The estimator for the rows that were written after training.
//!
//! Each filtered column's [`NewValues`] are combined by a sum over [`cases`]. If the relation has a page sample, the result
//! is then clamped to the [`Interval`] that the sampled rows allow, which catches what that sum assumes wrongly.

use std::ops::Range;
use std::sync::Arc;

use monom_models::NewRows;
use monom_models::query::{Alternatives, Rank, Selection, Term, ValueSet};
use once_cell::sync::OnceCell;
use smallvec::SmallVec;

use super::cases::{self, ColumnFilter};
use super::interval::{Hits, Interval, Outcome, RowOrigin};
use super::new_values::{Growth, NewValues, UNKNOWN_RANK};
use super::page_sample::PageSample;
use super::sampling::SamplingTarget;
use super::trained_column::TrainedColumn;
use crate::pg::access::type_locks;
use crate::pg::backend::fallible;
use crate::pg::base::{MemoryContext, memory};
use crate::pg::nodes::Expr;
use crate::pg::optimizer::{Root, statistics};
use crate::store::model::cache;
use crate::store::model::dictionary::TypedDictionary;

/// Growth is rounded to steps, so that an estimator without a sample is not rebuilt for every new page.
const STEPS_PER_DOUBLING: f64 = 8.0;

/// One relation's estimator. A backend rebuilds it for each new sample, or without a sample when its key changes.
pub struct NewRowsEstimator {
    sample: Option<Arc<PageSample>>,
    key: Option<CacheKey>,
    growth: Growth,
    /// The fraction of the relation's rows that are new.
    fraction: f64,
    /// The new values of each of the model's columns, found when a query first filters on it.
    columns: Vec<OnceCell<Option<NewValues>>>,
}

/// What an estimator without a sample was built from. A sample needs no key: it is taken again as the relation grows,
/// and it is dropped when ANALYZE changes the relation's size.
#[derive(Clone, Copy, PartialEq)]
struct CacheKey {
    statistics_generation: u64,
    rounded_growth: [f64; 3],
}

/// A scan's filter, and what the model says about it.
pub struct ScanFilter<'a> {
    /// The filter in the model's dictionaries, and in each column's [`NewRowsEstimator::dictionary`]. Both have the same
    /// terms, since one that no trained row can satisfy is kept for the new rows.
    pub trained: &'a Alternatives,
    pub new: &'a Alternatives,
    /// The model's selectivity for the filter.
    pub selectivity: f64,
    /// Returns the model's ranks for a set of one column's values, within a partition's bounds.
    pub select: &'a dyn Fn(usize, &ValueSet) -> Selection,
    /// Returns the model's selectivity for a conjunction without its filters on some columns (a bit for each).
    pub selectivity_without: &'a dyn Fn(&Term, u64) -> f64,
}

impl NewRowsEstimator {
    /// Returns the estimator for a relation that had about `trained_rows` rows at training, or `None` if
    /// it is unchanged. Call [`Self::load_columns`] next.
    pub fn of(
        root: Root,
        rti: u32,
        table: SamplingTarget,
        sample: Option<Arc<PageSample>>,
        trained_rows: f64,
    ) -> Option<Arc<Self>> {
        let (change, model_rows) = (table.change, table.bound.rows());
        let sample = sample.filter(|sample| sample.covers_relation || sample.new_rows > 0.0);
        let tuples = match &sample {
            Some(sample) if sample.covers_relation => sample.rows(),
            Some(sample) => table.tuples.max(sample.new_rows),
            None => table.tuples,
        };
        if tuples <= 0.0 || (sample.is_none() && change.fraction <= 0.0) {
            return None;
        }
        let mut changed = round_to_step(change.fraction * model_rows / tuples);
        let added = round_to_step((tuples - trained_rows).min(change.added) / tuples);
        let table_growth_ratio = round_to_step(change.added / model_rows);
        let key = sample.is_none().then(|| CacheKey {
            statistics_generation: cache::statistics_generation(),
            rounded_growth: [changed, added, table_growth_ratio],
        });
        let slot =
            &table.layout.new_rows[usize::from(table.is_child)][usize::from(sample.is_some())];
        if let Some(cached) = slot.get::<Self>()
            && cached.sample.as_ref().map(Arc::as_ptr) == sample.as_ref().map(Arc::as_ptr)
            && cached.key == key
        {
            return Some(cached);
        }

        if let Some(sample) = &sample {
            // Updated rows may lie in pages that were not sampled. A child's own updates are not counted.
            let unsampled =
                f64::from(!sample.covers_relation && !table.is_child) * change.writes.updated;
            changed = ((sample.new_rows + unsampled) / tuples).min(1.0);
        }
        let growth = Growth {
            tuples,
            changed,
            added: added.min(changed),
            table_growth_ratio,
            table_to_relation_ratio: if table.is_child {
                change.rows / tuples
            } else {
                1.0
            },
        };
        let mut estimator = Self {
            sample,
            key,
            growth,
            fraction: changed,
            columns: (table.layout.sources.iter().map(|_| OnceCell::new())).collect(),
        };
        if table.is_child && estimator.sample.is_none() {
            // Only the child's own statistics can show how much of the table's change is in it.
            estimator.load_columns(root, rti, table, u64::MAX);
            let columns =
                (0..estimator.columns.len()).filter_map(|column| estimator.values(column));
            estimator.fraction = columns.map(|values| values.fraction).fold(0.0, f64::max);
            if estimator
                .columns
                .iter()
                .any(|column| column.get().is_none())
            {
                return Some(Arc::new(estimator));
            }
        }
        Some(slot.set(estimator))
    }

    /// Finds the new values of the model's `columns` (a bit for each), unless that was done before. A column whose type
    /// is locked just now is left for a later call.
    pub fn load_columns(&self, root: Root, rti: u32, table: SamplingTarget, columns: u64) {
        let find = |column: usize, memory: MemoryContext| {
            let source = table.layout.sources[column].as_ref()?;
            let trained = TrainedColumn {
                column: table.bound.column(column),
                dictionary: table.bound.dictionary(column)?,
                counts: &table.bound.model().summary().marginals()[column],
            };
            let (relation, type_oid) = (table.layout.relation, trained.column.type_oid);
            let statistics = match &source.expression {
                Some(trees) => {
                    let expression = Expr::deserialise_for(&trees.simplified, rti, memory);
                    statistics::of_expression(root, expression, type_oid, memory)
                }
                None => statistics::of_column(relation, source.attnums[0], type_oid, memory),
            };
            let statistics = statistics.unwrap_or_else(|| trained.assumed_statistics());
            let find = |sampled| NewValues::find(trained, &statistics, sampled, self.growth);

            let sampled = (self.sample.as_deref())
                .and_then(|sample| Some((sample, sample.columns[column].as_ref()?)));
            fallible::ignoring_errors(|| find(sampled))?
        };
        let type_of = |column: usize| {
            table.layout.sources[column]
                .is_some()
                .then(|| table.bound.column(column).type_oid)
        };
        for (column, cell) in self.columns.iter().enumerate() {
            // `get_or_init` would deadlock if a type's comparison function planned a query on this table.
            if columns >> column & 1 == 1
                && cell.get().is_none()
                && let Some(_locks) = type_locks::take(type_of(column))
            {
                let _ = cell.set(memory::with_scratch(|memory| find(column, memory)));
            }
        }
    }

    fn values(&self, column: usize) -> Option<&NewValues> {
        self.columns[column].get()?.as_ref()
    }

    /// Returns the dictionary in which to rank a query's constants, if [`Self::load_columns`] has built one.
    pub fn dictionary(&self, column: usize) -> Option<&TypedDictionary> {
        Some(&self.values(column)?.dictionary)
    }

    /// Returns the filter's selectivity among the trained rows that are left, and the estimate for the new rows.
    pub fn estimate(&self, filter: &ScanFilter) -> (f64, NewRows) {
        let (mut of_trained, fraction) = (filter.selectivity, self.fraction);
        let mut selectivity = self.selectivity_by_cases(filter);
        if let Some(sample) = &self.sample {
            let [trained, new] = self.intervals(sample, filter.new, &[]);
            selectivity = new.clamp(selectivity, fraction * self.growth.tuples);
            if sample.covers_relation {
                of_trained = trained.clamp(of_trained, sample.trained_rows);
            }
        }
        (
            of_trained,
            NewRows {
                fraction,
                selectivity,
            },
        )
    }

    /// Clamps an `expected` selectivity among the new rows, for a filter and some clauses `evaluated` on the sample.
    pub fn clamp(&self, filter: &Alternatives, evaluated: &[&[Outcome]], expected: f64) -> f64 {
        self.sample.as_ref().map_or(expected, |sample| {
            let [_, new] = self.intervals(sample, filter, evaluated);
            new.clamp(expected, self.fraction * self.growth.tuples)
        })
    }

    /// Estimates a filter on the new rows. An OR across columns gets the least of its hull and the sums of its arms.
    fn selectivity_by_cases(&self, filter: &ScanFilter) -> f64 {
        let conjunction = |(trained, new)| self.conjunction_selectivity(filter, trained, new);
        match (filter.trained.terms(), filter.new.terms()) {
            (_, new) if new.is_empty() || self.fraction == 0.0 => 0.0,
            ([trained], [new]) => conjunction((trained, new)),
            _ => {
                let hull = self.conjunction_selectivity(
                    filter,
                    &filter.trained.hull(),
                    &filter.new.hull(),
                );
                (filter.trained.unions().zip(filter.new.unions()))
                    .map(|(trained, new)| trained.iter().zip(new).map(conjunction).sum())
                    .fold(hull, f64::min)
            }
        }
    }

    fn conjunction_selectivity(&self, filter: &ScanFilter, trained: &Term, new: &Term) -> f64 {
        let column_filter = |&(column, ref in_model): &(usize, ValueSet)| {
            let values = self.values(column).filter(|values| values.fraction > 0.0)?;
            let (_, set) = new.iter().find(|(other, _)| *other == column)?;
            Some(ColumnFilter {
                column,
                new_fraction: (values.fraction / self.fraction).min(1.0),
                selectivity: values.selectivity(set, &(filter.select)(column, in_model)),
            })
        };
        let filters: SmallVec<[_; 8]> = trained.iter().filter_map(column_filter).collect();
        cases::selectivity(&filters, &|without| match without.count_ones() as usize {
            0 if filter.trained.terms().len() == 1 => filter.selectivity,
            all if all == trained.len() => 1.0,
            _ => (filter.selectivity_without)(trained, without),
        })
    }

    /// Returns the intervals for the trained rows and for the new rows that pass a filter and some evaluated clauses.
    fn intervals(
        &self,
        sample: &PageSample,
        filter: &Alternatives,
        evaluated: &[&[Outcome]],
    ) -> [Interval; 2] {
        let mut outcomes = vec![Outcome::Fails; sample.origins.len()];
        for term in filter.terms() {
            let of_term = self.test_rows(term, outcomes.len());
            Outcome::merge(&mut outcomes, of_term, Outcome::max);
        }
        for clause in evaluated {
            Outcome::merge(&mut outcomes, clause.iter().copied(), Outcome::min);
        }
        let [mut trained, mut new] = [Interval::default(); 2];
        for (stratum, &density) in sample.strata.iter().enumerate() {
            let hits =
                |is_new| Hits::count(&outcomes, &sample.origins, RowOrigin::new(stratum, is_new));
            trained.add_trained_rows(hits(false), density);
            new.add_new_rows(hits(true), density);
        }
        // Any of the new rows outside the sampled pages may pass.
        new.max += (self.fraction * self.growth.tuples - sample.new_rows).max(0.0);
        [trained, new]
    }

    /// Returns the outcome of a conjunction on each of the sample's `rows`.
    fn test_rows(&self, term: &Term, rows: usize) -> Vec<Outcome> {
        let mut outcomes = vec![Outcome::Passes; rows];
        for (column, set) in term {
            if let Some(values) = self.values(*column)
                && let Some(ranks) = &values.sample_ranks
            {
                let ranges = set.rank_ranges(values.dictionary.values.len());
                test_ranks(ranks, &ranges, &mut outcomes);
            } else {
                Outcome::merge(&mut outcomes, [Outcome::Unknown].repeat(rows), Outcome::min);
            }
        }
        outcomes
    }
}

/// Lowers each row's outcome to that of the test whether its rank is in one of the ascending `ranges`.
fn test_ranks(ranks: &[Rank], ranges: &[Range<Rank>], outcomes: &mut [Outcome]) {
    let outcome = |rank: Rank, passes: bool| match rank {
        UNKNOWN_RANK => Outcome::Unknown,
        _ => passes.into(),
    };
    // Most sets have one range or two, and comparisons, unlike lookups, run on many rows at once.
    if let [first @ last] | [first, last] = ranges {
        let test = |&rank: &Rank| outcome(rank, first.contains(&rank) | last.contains(&rank));
        return Outcome::merge(outcomes, ranks.iter().map(test), Outcome::min);
    }
    let mut passes = vec![false; ranges.last().map_or(0, |last| last.end.into())];
    for range in ranges {
        passes[range.start.into()..range.end.into()].fill(true);
    }
    let test = |&rank: &Rank| outcome(rank, passes.get(usize::from(rank)) == Some(&true));
    Outcome::merge(outcomes, ranks.iter().map(test), Outcome::min);
}

fn round_to_step(fraction: f64) -> f64 {
    ((fraction.clamp(1e-12, 1.0).log2() * STEPS_PER_DOUBLING).round() / STEPS_PER_DOUBLING).exp2()
}
