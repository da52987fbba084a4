//! The constants that one scan's conditions refer to. They are kept apart from the conditions so that they can be
//! ranked in several dictionaries: the model's, and those of a changed table's new values.

use monom_models::query::{self, Condition, Op, Point, ValueSet};
use smallvec::SmallVec;

use super::evaluator::{EvaluationAllowance, Evaluator};
use crate::estimate::fallback::{Fallback, Result};
use crate::store::model::bound::BoundModel;
use crate::store::model::dictionary::{Constant, TypedDictionary};
use crate::store::model::result_cache::Truths;

pub const MAX_CONSTANTS: usize = 10_000;

/// A scan's single values and sets of values, each with the model's column that it is compared with.
#[derive(Default)]
pub struct Constants<'p> {
    points: Vec<(usize, Constant<'p>)>,
    sets: Vec<(usize, SetConstant<'p>)>,
    pub allowance: EvaluationAllowance,
}

pub enum SetConstant<'p> {
    /// The values that start with `text`, or with `is_exact_match` equal it.
    Prefix {
        text: Vec<u8>,
        is_exact_match: bool,
    },
    /// Ranks in the model's own dictionary, which mean nothing in another.
    Ranks(ValueSet),
    Evaluated(EvaluatedSet<'p>),
}

/// The values for which a boolean expression has the given `result`; `None` is NULL.
pub struct EvaluatedSet<'p> {
    pub evaluator: Evaluator<'p>,
    pub result: Option<bool>,
    /// The expression's results on the model's own dictionary.
    pub truths: Truths,
}

/// [`Constants`] as ranks in one dictionary for each column.
pub struct RankedConstants {
    points: SmallVec<[Point; 24]>,
    sets: Vec<ValueSet>,
}

impl RankedConstants {
    pub fn get(&self) -> query::LocatedConstants<'_> {
        let Self { points, sets } = self;
        query::LocatedConstants { points, sets }
    }
}

impl<'p> Constants<'p> {
    /// Runs `add`, and removes the constants that it added if it fails.
    pub fn all_or_none<T>(&mut self, add: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let (points, sets) = (self.points.len(), self.sets.len());
        add(self).inspect_err(|_| {
            self.points.truncate(points);
            self.sets.truncate(sets);
        })
    }

    /// Adds a constant, and returns the condition `column op constant`.
    pub fn compare(&mut self, column: usize, op: Op, constant: Constant<'p>) -> Result<Condition> {
        let point = self.add_point(column, constant)?;
        Ok(Condition::Compare { column, op, point })
    }

    /// Adds the constants, and returns the condition `column IN (constants)`, which is false if there are none.
    pub fn any_of(
        &mut self,
        column: usize,
        constants: impl Iterator<Item = Constant<'p>>,
    ) -> Result<Condition> {
        let first = self.points.len();
        for constant in constants {
            self.add_point(column, constant)?;
        }
        let points = first..self.points.len();
        Ok(match points.is_empty() {
            true => Condition::Or(Vec::new()),
            false => Condition::AnyOf { column, points },
        })
    }

    /// Adds a set, and returns the condition that the column's value is in it.
    pub fn in_set(&mut self, column: usize, constant: SetConstant<'p>) -> Condition {
        let set = self.sets.len();
        self.sets.push((column, constant));
        Condition::InSet { column, set }
    }

    fn add_point(&mut self, column: usize, constant: Constant<'p>) -> Result<usize> {
        if self.points.len() == MAX_CONSTANTS {
            return Err(Fallback::TooManyValues);
        }
        self.points.push((column, constant));
        Ok(self.points.len() - 1)
    }

    /// Finds each constant in its column's `dictionary`. Constants that fall in one gap keep their order. Fails if the
    /// allowance for evaluating a clause on new values runs out, since assuming that none passes could be far too low.
    pub fn rank<'a>(
        &mut self,
        bound: &BoundModel,
        dictionary: impl Fn(usize) -> &'a TypedDictionary,
    ) -> Result<RankedConstants> {
        let locate = |(column, value): &(usize, _)| (*column, dictionary(*column).locate(value));
        let positions: SmallVec<[_; 24]> = self.points.iter().map(locate).collect();
        let points = query::points(&positions, |left: usize, right: usize| {
            let ((column, left), (_, right)) = (&self.points[left], &self.points[right]);
            dictionary(*column).compare(bound.column(*column), left, right)
        });
        let mut sets = Vec::with_capacity(self.sets.len());
        for &(column, ref set) in &self.sets {
            sets.push(match set {
                SetConstant::Prefix {
                    text,
                    is_exact_match,
                } => dictionary(column).matching(text, *is_exact_match),
                SetConstant::Ranks(set) => set.clone(),
                SetConstant::Evaluated(set) => match (dictionary(column), bound.dictionary(column))
                {
                    (given, Some(trained)) if std::ptr::eq(given, trained) => {
                        set.ranks(&set.truths)
                    }
                    (given, _) => match set.evaluator.on_dictionary(given, &mut self.allowance) {
                        // If the expression raises errors on new values, none of them is in the set.
                        Err(Fallback::RaisesErrors) => set.ranks(&set.truths[..1]),
                        truths => set.ranks(&truths?),
                    },
                },
            });
        }
        Ok(RankedConstants { points, sets })
    }
}

impl EvaluatedSet<'_> {
    /// Returns the ranks in the set, given the expression's results on NULL and then on each value.
    fn ranks(&self, truths: &[Option<bool>]) -> ValueSet {
        let passes: Vec<_> = truths.iter().map(|&truth| truth == self.result).collect();
        ValueSet::from_test_results(passes[0], &passes[1..])
    }
}
