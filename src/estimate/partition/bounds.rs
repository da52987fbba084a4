//! What sets a partition, or a child by inheritance, apart from the rest of its model's table. Its
//! clauses are estimated among the rows that meet its bounds.

use monom_models::query::{Alternatives, Condition, Filter, Query, Selection, Term, ValueSet};
use smallvec::SmallVec;

use super::key::{Conjunct, PartitionKey};
use crate::estimate::clause::constants::{Constants, RankedConstants, SetConstant};
use crate::estimate::clause::reader::{ClauseReader, is_true};
use crate::estimate::serving::ServingModel;
use crate::pg::Oid;
use crate::pg::access::{BoundSpec, PartitionBound, partition};
use crate::pg::backend::fallible;
use crate::pg::nodes::{Expr, parse};
use crate::pg::optimizer::{Rel, Root};
use crate::store::model::layout::Constraints;

/// Bounds with more alternatives than this would leave the query too few.
const BROADEST: usize = 4;

pub struct PartitionBounds {
    /// Those that mean the same in any dictionary.
    pub written: Vec<Condition>,
    /// Those that list the model's values.
    listed: Vec<Condition>,
    /// The bounds of a part in which training saw no rows.
    unmet: Vec<Condition>,
    /// A bit for each column whose values in this part the model cannot tell from those in the others.
    pub fallback_columns: u64,
    /// The model's rows within the bounds.
    rows: f64,
    /// The narrowest conjunction that holds the bounds, and its rows.
    hull: Term,
    hull_rows: f64,
    hashed: Hashed,
}

/// The hash bounds of the partitioned tables that the query reads this one through. The model's rows
/// for a filter on their keys all lie in the partitions that were not pruned.
struct Hashed {
    columns: u64,
    /// This partition's share among all those of its hash keys.
    of_all: f64,
    /// Its share among those that are left, if some were pruned.
    of_live: Option<f64>,
    /// How many times denser the rows of such a filter are here than in the whole table.
    density: f64,
}

/// A partitioned table of the query, and its partition that is or holds the relation.
struct HashLevel<'p> {
    parent: Rel<'p>,
    partition: Rel<'p>,
}

impl PartitionBounds {
    /// Those of a whole table.
    pub fn none(serving: &ServingModel) -> Self {
        let rows = serving.model().summary().rows() as f64;
        Self {
            written: Vec::new(),
            listed: Vec::new(),
            unmet: Vec::new(),
            fallback_columns: 0,
            rows,
            hull: Term::new(),
            hull_rows: rows,
            hashed: Hashed {
                columns: 0,
                of_all: 1.0,
                of_live: None,
                density: 1.0,
            },
        }
    }

    /// Those of a part. They refer to values that this adds to `constants`.
    pub fn read<'a, 'p: 'a>(
        root: Root<'p>,
        rel: Rel<'p>,
        serving: &'a ServingModel,
        constants: &mut Constants<'a>,
    ) -> Self {
        let mut bounds = Self::none(serving);
        match constraints(root, rel, serving) {
            Some(Constraints::Partition(levels)) => {
                bounds.add_partition(root, rel, serving, levels, constants)
            }
            Some(Constraints::Checks(checks)) => {
                let reader = ClauseReader {
                    root,
                    serving,
                    rti: 1,
                    may_run_stable_functions: false,
                    may_evaluate_on_values: false,
                };
                // The planner seldom leaves a child out by a constraint that cannot be read here, so
                // the children's sum is right without it.
                for check in checks {
                    if let Ok(condition) =
                        reader.read(Expr::deserialise(check, root.memory()), constants)
                    {
                        // No row makes a constraint false, though some may make it NULL.
                        bounds.add_if_narrow(serving, is_true(condition.negated()).negated());
                    }
                }
            }
            None => bounds.fallback_columns = u64::MAX,
        }
        bounds
    }

    fn add_partition<'a, 'p>(
        &mut self,
        root: Root<'p>,
        rel: Rel<'p>,
        serving: &'a ServingModel,
        levels: &'a [PartitionBound],
        constants: &mut Constants<'a>,
    ) {
        let mut hash_levels = SmallVec::<[HashLevel; 2]>::new();
        for (level, bound) in levels.iter().enumerate() {
            let key = PartitionKey {
                serving,
                parts: &bound.key,
            };
            if let BoundSpec::Hash { modulus, remainder } = bound.spec {
                let columns = (0..bound.key.len())
                    .try_fold(0, |bits, part| Some(bits | 1 << key.column(part)?));
                if let Some((columns, hash_level)) =
                    columns.zip(HashLevel::find(root, rel, serving, bound.parent))
                {
                    self.hashed.columns |= columns;
                    self.hashed.of_all /= modulus as f64;
                    hash_levels.push(hash_level);
                    continue;
                }
                let known = serving.layout.hashed_here.lock().get(&level).cloned();
                if let Some((column, set)) = key
                    .column(0)
                    .zip(known.or_else(|| key.hashed_to(modulus, remainder)))
                {
                    serving.layout.hashed_here.lock().insert(level, set.clone());
                    self.listed
                        .push(constants.within(column, SetConstant::Listed(set)));
                    continue;
                }
            }
            for Conjunct { parts, condition } in key.conjuncts(&bound.spec, constants) {
                if !condition.is_ok_and(|condition| self.add_if_narrow(serving, condition)) {
                    self.fallback_columns |= key.columns_reading(parts);
                }
            }
        }
        if hash_levels.iter().any(|level| level.parent.is_pruned()) {
            let shares = hash_levels
                .iter()
                .map(|level| level.partition.live_tuples() / level.parent.live_tuples());
            self.hashed.of_live = Some(shares.product());
        }
    }

    fn add_if_narrow(&mut self, serving: &ServingModel, condition: Condition) -> bool {
        let is_narrow = condition.max_alternatives().saturating_mul(self.breadth())
            <= BROADEST.min(serving.model().max_alternatives());
        self.written.extend(is_narrow.then_some(condition));
        is_narrow
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Condition> + Clone {
        self.written.iter().chain(&self.listed)
    }

    pub fn breadth(&self) -> usize {
        self.written
            .iter()
            .map(Condition::max_alternatives)
            .product()
    }

    /// Finds the model's rows within the bounds. A part in which training saw none is taken to be
    /// like the whole, but for its key.
    pub fn count_rows(&mut self, serving: &ServingModel, ranked: &RankedConstants) {
        if self.conditions().next().is_none() {
            return;
        }
        let alternatives = Alternatives::from_conditions(self.conditions(), ranked.get());
        let query = serving.query(&alternatives);
        let rows = serving.model().estimate(&query);
        if rows >= 1.0 {
            (self.rows, self.hull_rows, self.hull) = (rows, rows, alternatives.hull());
            if !query.alternatives.is_empty() {
                self.hull_rows = serving.model().estimate(&Query::conjunction(query.filters));
            }
        } else {
            let keys = self
                .conditions()
                .fold(self.hashed.columns, |bits, condition| {
                    bits | condition.columns()
                });
            self.fallback_columns |= keys;
            self.unmet = std::mem::take(&mut self.written);
            self.listed.clear();
        }
    }

    /// Whether training saw no rows here.
    pub fn is_new(&self) -> bool {
        !self.unmet.is_empty()
    }

    /// Whether every row of a new part passes the condition.
    pub fn imply(&self, condition: &Condition, ranked: &RankedConstants) -> bool {
        let fails = is_true(condition.clone()).negated();
        condition.columns().count_ones() == 1
            && Alternatives::from_conditions(self.unmet.iter().chain([&fails]), ranked.get())
                .terms()
                .is_empty()
    }

    /// The part's rows now, if the model can tell.
    pub fn tuples(&self, serving: &ServingModel) -> Option<f64> {
        let is_told = self.conditions().next().is_some() || self.hashed.columns != 0;
        (is_told && self.fallback_columns == 0).then(|| self.rows_now(serving) * self.hashed.of_all)
    }

    fn rows_now(&self, serving: &ServingModel) -> f64 {
        self.rows / serving.model().summary().rows() as f64 * serving.change.rows
    }

    pub fn set_tuples(&mut self, serving: &ServingModel, tuples: f64) {
        if let Some(of_live) = self.hashed.of_live {
            self.hashed.density = self.rows_now(serving) * of_live / tuples.max(1.0);
        }
    }

    /// The share of the part's trained rows that pass a query, of which the bounds are a part.
    pub fn selectivity(&self, serving: &ServingModel, query: &Query) -> f64 {
        self.share_among(serving, query, self.rows)
    }

    fn share_among(&self, serving: &ServingModel, query: &Query, rows: f64) -> f64 {
        let Hashed {
            columns, density, ..
        } = self.hashed;
        let is_keyed =
            |term: &Vec<Filter>| term.iter().any(|filter| columns >> filter.column & 1 == 1);
        let density = if columns != 0 && query.terms().iter().any(is_keyed) {
            density
        } else {
            1.0
        };
        (serving.model().estimate(query) / rows * density).min(1.0)
    }

    /// The same for a conjunction that does not yet have the bounds.
    pub fn selectivity_of_sets<'a>(
        &self,
        serving: &ServingModel,
        sets: impl Iterator<Item = &'a (usize, ValueSet)>,
    ) -> f64 {
        let filter = |column: usize, set: &ValueSet| Filter {
            column,
            selection: self.select(serving, column, set),
        };
        let mut filters: Vec<_> = sets.map(|(column, set)| filter(*column, set)).collect();
        for (column, bound) in &self.hull {
            if filters.iter().all(|filter| filter.column != *column) {
                filters.push(filter(*column, bound));
            }
        }
        self.share_among(serving, &Query::conjunction(filters), self.hull_rows)
    }

    /// A set of one column's values, cut down to the column's own bound.
    pub fn select(&self, serving: &ServingModel, column: usize, set: &ValueSet) -> Selection {
        match set_of(&self.hull, column) {
            Some(bound) => serving.select(column, &set.intersection(bound)),
            None => serving.select(column, set),
        }
    }

    /// The share of the column's trained values within its own bound that are selected, by its counts.
    pub fn column_selectivity(
        &self,
        serving: &ServingModel,
        column: usize,
        selection: &Selection,
    ) -> f64 {
        let counts = serving.value_counts(column);
        let within = |bound: &ValueSet| counts.selected_rows(&serving.select(column, bound));
        counts.selected_rows(selection)
            / set_of(&self.hull, column).map_or(counts.rows() as f64, within)
    }
}

impl<'p> HashLevel<'p> {
    /// `None` unless the query reads `rel` through `parent`, at or below the model's table.
    fn find(root: Root<'p>, rel: Rel<'p>, serving: &ServingModel, parent: Oid) -> Option<Self> {
        let is = |rel: Rel, relation: Oid| {
            root.table(rel)
                .is_some_and(|table| table.relation == relation)
        };
        let mut below_model = root
            .ancestors(rel)
            .take_while(|&rel| !is(rel, serving.bound.relation));
        below_model.find_map(|partition| {
            Some(Self {
                parent: root.parent_of(partition).filter(|&rel| is(rel, parent))?,
                partition,
            })
        })
    }
}

/// `None` if they cannot be read just now.
fn constraints<'a>(root: Root, rel: Rel, serving: &'a ServingModel) -> Option<&'a Constraints> {
    let layout = &serving.layout;
    let read = || {
        if layout.class.is_partition {
            return partition::bounds(layout.relation).map(Constraints::Partition);
        }
        let checks = root.open(rel)?.check_constraints(root.memory()).into_iter();
        Some(Constraints::Checks(
            checks
                .filter_map(parse::simplified_if_built_in)
                .map(Expr::serialise)
                .collect(),
        ))
    };
    if layout.constraints.get().is_none() {
        let _ = layout.constraints.set(fallible::try_load(read)??);
    }
    layout.constraints.get()
}

/// A conjunction's set for one column.
pub fn set_of(term: &Term, column: usize) -> Option<&ValueSet> {
    term.iter()
        .find(|(filtered, _)| *filtered == column)
        .map(|(_, set)| set)
}
