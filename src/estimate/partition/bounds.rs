//! Reads a partition's bounds, or an inheritance child's CHECK constraints, as conditions on the parent's model. The
//! relation's clauses are then estimated among the model's rows that meet those conditions.

use monom_models::query::{Alternatives, Condition, Filter, Query, Selection, Term, ValueSet};
use smallvec::SmallVec;

use super::hash::{HashBounds, HashLevel};
use super::key::{Conjunct, PartitionKey};
use crate::estimate::budget::Budget;
use crate::estimate::clause::constants::{Constants, RankedConstants, SetConstant};
use crate::estimate::clause::logic::is_true;
use crate::estimate::clause::reader::ClauseReader;
use crate::estimate::serving::ServingModel;
use crate::pg::access::{BoundSpec, PartitionBound, partition};
use crate::pg::backend::fallible;
use crate::pg::nodes::{Expr, parse};
use crate::pg::optimizer::{Rel, Root};
use crate::store::model::layout::Constraints;

/// Bounds with more alternatives than this would leave too few for the query's own ORs.
const MAX_ALTERNATIVES: usize = 4;

pub struct PartitionBounds {
    /// The bounds that compare with constants, and so can be ranked in any dictionary.
    comparisons: Vec<Condition>,
    /// The hash bounds that list ranks of the model's own dictionary.
    rank_lists: Vec<Condition>,
    /// The bounds of a partition in which training saw no rows. They are not applied to the model.
    unseen: Vec<Condition>,
    /// A bitmask of the columns whose values here the model cannot tell from those in other partitions.
    pub fallback_columns: u64,
    /// The model's rows within the bounds.
    rows: f64,
    /// The narrowest conjunction that contains the bounds, and the model's rows within it.
    hull: Term,
    hull_rows: f64,
    hash: HashBounds,
}

impl PartitionBounds {
    /// Returns the bounds of a whole table, which exclude nothing.
    pub fn none(serving: &ServingModel) -> Self {
        let rows = serving.model().summary().rows() as f64;
        Self {
            comparisons: Vec::new(),
            rank_lists: Vec::new(),
            unseen: Vec::new(),
            fallback_columns: 0,
            rows,
            hull: Term::new(),
            hull_rows: rows,
            hash: HashBounds::new(&[]),
        }
    }

    /// Reads the bounds of a partition or child, and adds their values to `constants`. If the catalog cannot be read
    /// just now, every column falls back on PostgreSQL's estimate.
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
                    budget: Budget::before_sizing(root),
                    root,
                    serving,
                    rti: 1,
                    may_run_stable_functions: false,
                    may_evaluate_on_values: false,
                };
                // A constraint that cannot be read seldom excludes a child, so the children's sum is right without it.
                for check in checks {
                    let check = Expr::deserialise(check, root.memory());
                    if let Ok(condition) = reader.read(check, constants) {
                        // No row makes a constraint false, though some may make it NULL.
                        bounds.try_add(serving, is_true(condition.negated()).negated());
                    }
                }
            }
            None => bounds.fallback_columns = u64::MAX,
        }
        bounds
    }

    /// Adds the bound at each level of partitioning. The key columns of one that cannot be used fall back.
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
            let parts = &bound.key;
            let key = PartitionKey { serving, parts };
            if let BoundSpec::Hash { modulus, remainder } = bound.spec {
                if let Some(found) = HashLevel::find(root, rel, key, bound.parent, modulus) {
                    hash_levels.push(found);
                    continue;
                }
                // The query names the partition itself, so hash the dictionary to find its values.
                let cached = serving.layout.hashed_here.lock().get(&level).cloned();
                if let Some(column) = key.column(0)
                    && let Some(set) = cached.or_else(|| key.values_hashed_to(modulus, remainder))
                {
                    serving.layout.hashed_here.lock().insert(level, set.clone());
                    let condition = constants.in_set(column, SetConstant::Ranks(set));
                    self.rank_lists.push(condition);
                    continue;
                }
            }
            for Conjunct { parts, condition } in key.conjuncts(&bound.spec, constants) {
                if !condition.is_ok_and(|condition| self.try_add(serving, condition)) {
                    self.fallback_columns |= key.dependent_columns(parts);
                }
            }
        }
        self.hash = HashBounds::new(&hash_levels);
    }

    /// Adds a condition unless that would make too many alternatives, and returns whether it did.
    fn try_add(&mut self, serving: &ServingModel, condition: Condition) -> bool {
        let alternatives = condition
            .max_alternatives()
            .saturating_mul(self.max_alternatives());
        let fits = alternatives <= MAX_ALTERNATIVES.min(serving.model().max_alternatives());
        self.comparisons.extend(fits.then_some(condition));
        fits
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Condition> + Clone {
        self.comparisons.iter().chain(&self.rank_lists)
    }

    /// Returns a bitmask of the columns that the [`Self::conditions`] read.
    pub fn columns(&self) -> u64 {
        self.conditions().fold(0, |mask, it| mask | it.columns())
    }

    /// Returns the most alternatives that the bounds can reduce to.
    pub fn max_alternatives(&self) -> usize {
        let alternatives = self.comparisons.iter().map(Condition::max_alternatives);
        alternatives.product()
    }

    /// Estimates the model's rows within the bounds. If there are none, the partition is assumed to be like the whole
    /// table, except in its key columns, which fall back.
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
            self.fallback_columns |= self.hash.columns | self.columns();
            self.unseen = std::mem::take(&mut self.comparisons);
            self.rank_lists.clear();
        }
    }

    /// Whether training saw no rows within the bounds.
    pub fn is_new(&self) -> bool {
        !self.unseen.is_empty()
    }

    /// Whether the bounds of a partition that was empty at training imply a condition on one column.
    pub fn imply(&self, condition: &Condition, ranked: &RankedConstants) -> bool {
        let fails = is_true(condition.clone()).negated();
        let failing = self.unseen.iter().chain([&fails]);
        let rows = || Alternatives::from_conditions(failing, ranked.get());
        condition.columns().count_ones() == 1 && rows().terms().is_empty()
    }

    /// Estimates the partition's current rows. Returns `None` unless the model can apply all of its bounds.
    pub fn tuples(&self, serving: &ServingModel) -> Option<f64> {
        let is_bounded = self.conditions().next().is_some() || self.hash.columns != 0;
        let is_known = is_bounded && self.fallback_columns == 0;
        is_known.then(|| self.current_rows(serving) * self.hash.fraction)
    }

    /// Scales the model's rows within the conditions to the table's current size.
    fn current_rows(&self, serving: &ServingModel) -> f64 {
        self.rows / serving.model().summary().rows() as f64 * serving.change.rows
    }

    /// Records the partition's current rows, on which the selectivity of a filter on a hash key depends.
    pub fn set_tuples(&mut self, serving: &ServingModel, tuples: f64) {
        self.hash.set_density(self.current_rows(serving), tuples);
    }

    /// Returns a query's selectivity among the partition's trained rows. The query must include the bounds.
    pub fn selectivity(&self, serving: &ServingModel, query: &Query) -> f64 {
        self.selectivity_among(serving, query, self.rows)
    }

    fn selectivity_among(&self, serving: &ServingModel, query: &Query, rows: f64) -> f64 {
        (serving.model().estimate(query) / rows * self.hash.density(query)).min(1.0)
    }

    /// Like [`Self::selectivity`], for a conjunction that lacks the bounds. Their hull stands in for them.
    pub fn selectivity_of_sets<'a>(
        &self,
        serving: &ServingModel,
        sets: impl Iterator<Item = &'a (usize, ValueSet)>,
    ) -> f64 {
        let filter = |&(column, ref set): &(usize, ValueSet)| Filter {
            column,
            selection: self.select(serving, column, set),
        };
        let mut filters: Vec<_> = sets.map(filter).collect();
        for bound @ (column, _) in &self.hull {
            if filters.iter().all(|filter| filter.column != *column) {
                filters.push(filter(bound));
            }
        }
        self.selectivity_among(serving, &Query::conjunction(filters), self.hull_rows)
    }

    /// Selects the ranks of a set of one column's values that lie within that column's bound.
    pub fn select(&self, serving: &ServingModel, column: usize, set: &ValueSet) -> Selection {
        match set_of(&self.hull, column) {
            Some(bound) => serving.select(column, &set.intersection(bound)),
            None => serving.select(column, set),
        }
    }
}

/// Loads and caches a relation's partition bounds or CHECK constraints. Returns `None` if they cannot be read just now.
fn constraints<'a>(root: Root, rel: Rel, serving: &'a ServingModel) -> Option<&'a Constraints> {
    let layout = &serving.layout;
    let read = || {
        if layout.class.is_partition {
            return partition::bounds(layout.relation).map(Constraints::Partition);
        }
        let checks = root.open(rel)?.check_constraints(root.memory()).into_iter();
        let usable = checks.filter_map(parse::simplified_if_built_in);
        Some(Constraints::Checks(usable.map(Expr::serialise).collect()))
    };
    if layout.constraints.get().is_none() {
        let _ = layout.constraints.set(fallible::try_load(read)??);
    }
    layout.constraints.get()
}

/// Returns a conjunction's set for one column.
fn set_of(term: &Term, column: usize) -> Option<&ValueSet> {
    Some(&term.iter().find(|(filtered, _)| *filtered == column)?.1)
}
