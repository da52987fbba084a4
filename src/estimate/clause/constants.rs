//! The values that one scan's conditions refer to, and their ranks in a set of dictionaries.

use monom_models::query;
use monom_models::query::{Condition, DictionaryPosition, Op, Point, ValueSet};
use smallvec::SmallVec;

use super::evaluated_set::EvaluatedSet;
use super::evaluation_budget::EvaluationBudget;
use crate::estimate::fallback::Fallback;
use crate::store::model::bound::BoundModel;
use crate::store::model::dictionary::{Constant, TypedDictionary};

pub const MAX_CONSTANTS: usize = 10_000;

#[derive(Default)]
pub struct Constants<'p> {
    points: Vec<OfColumn<Constant<'p>>>,
    sets: Vec<OfColumn<SetConstant<'p>>>,
    pub budget: EvaluationBudget,
}

struct OfColumn<T> {
    column: usize,
    constant: T,
}

pub enum SetConstant<'p> {
    /// The values that start with this text, or with `is_whole` are it.
    Prefix {
        text: Vec<u8>,
        is_whole: bool,
    },
    /// Values of the model's own dictionary. It means nothing in another.
    Listed(ValueSet),
    Evaluated(EvaluatedSet<'p>),
}

/// [`Constants`] placed in one set of dictionaries.
pub struct RankedConstants {
    points: SmallVec<[Point; 24]>,
    sets: Vec<ValueSet>,
}

impl RankedConstants {
    pub fn get(&self) -> query::Constants<'_> {
        query::Constants {
            points: &self.points,
            sets: &self.sets,
        }
    }
}

impl<'p> Constants<'p> {
    /// Takes back the constants that `add` has added, if it fails.
    pub fn all_or_none<T>(
        &mut self,
        add: impl FnOnce(&mut Self) -> Result<T, Fallback>,
    ) -> Result<T, Fallback> {
        let (points, sets) = (self.points.len(), self.sets.len());
        add(self).inspect_err(|_| {
            self.points.truncate(points);
            self.sets.truncate(sets);
        })
    }

    pub fn compare(
        &mut self,
        column: usize,
        op: Op,
        constant: Constant<'p>,
    ) -> Result<Condition, Fallback> {
        self.add_point(column, constant)
            .map(|point| Condition::Compare { column, op, point })
    }

    pub fn any_of(
        &mut self,
        column: usize,
        constants: impl Iterator<Item = Constant<'p>>,
    ) -> Result<Condition, Fallback> {
        let first = self.points.len();
        for constant in constants {
            self.add_point(column, constant)?;
        }
        let points = first..self.points.len();
        Ok(if points.is_empty() {
            Condition::Or(Vec::new())
        } else {
            Condition::AnyOf { column, points }
        })
    }

    pub fn within(&mut self, column: usize, constant: SetConstant<'p>) -> Condition {
        self.sets.push(OfColumn { column, constant });
        Condition::InSet {
            column,
            set: self.sets.len() - 1,
        }
    }

    fn add_point(&mut self, column: usize, constant: Constant<'p>) -> Result<usize, Fallback> {
        if self.points.len() == MAX_CONSTANTS {
            return Err(Fallback::TooManyValues);
        }
        self.points.push(OfColumn { column, constant });
        Ok(self.points.len() - 1)
    }

    /// Constants in one gap of a dictionary keep their order among themselves. Fails if the time runs out
    /// for evaluating a clause on new values, since taking none of them to pass could be far too low.
    pub fn rank<'a>(
        &mut self,
        bound: &BoundModel,
        dictionary: impl Fn(usize) -> &'a TypedDictionary,
    ) -> Result<RankedConstants, Fallback> {
        let place = |OfColumn { column, constant }: &OfColumn<Constant>| {
            (*column, dictionary(*column).locate(constant))
        };
        let places: SmallVec<[(usize, DictionaryPosition); 24]> =
            self.points.iter().map(place).collect();
        let compare = |left: usize, right: usize| {
            let (left, right) = (&self.points[left], &self.points[right]);
            dictionary(left.column).compare(
                bound.column(left.column),
                &left.constant,
                &right.constant,
            )
        };
        let set = |OfColumn { column, constant }: &OfColumn<SetConstant>| match constant {
            SetConstant::Prefix { text, is_whole } => {
                Ok(dictionary(*column).matching(text, *is_whole))
            }
            SetConstant::Listed(set) => Ok(set.clone()),
            SetConstant::Evaluated(set) => match (dictionary(*column), bound.dictionary(*column)) {
                (given, Some(models)) if std::ptr::eq(given, models) => {
                    Ok(set.in_model_dictionary())
                }
                (given, _) => set.in_dictionary(given, &mut self.budget),
            },
        };
        Ok(RankedConstants {
            points: query::points(&places, compare),
            sets: self.sets.iter().map(set).collect::<Result<_, _>>()?,
        })
    }
}
