//! A partition's bound as conditions on a model's columns. No function of the key is ever run: a key
//! that is an expression can be read only if training has learned that expression.

use std::ops::Range;

use monom_models::query::{Condition, Op, Point, ValueSet};

use crate::estimate::clause::constants::Constants;
use crate::estimate::clause::reader::is_true;
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::access::{BoundSpec, KeyPart, KeySource, RangeDatum};
use crate::pg::base::memory;
use crate::pg::catalog::Value;
use crate::pg::nodes::Expr;
use crate::store::model::dictionary::Constant;

/// One of the conditions that together make a bound.
pub struct Conjunct {
    /// The parts of the key that it is on.
    pub parts: Range<usize>,
    pub condition: Result<Condition, Fallback>,
}

#[derive(Clone, Copy)]
pub struct PartitionKey<'a> {
    pub serving: &'a ServingModel,
    pub parts: &'a [KeyPart],
}

impl<'a> PartitionKey<'a> {
    /// The model's column that a part of the key is.
    pub fn column(self, part: usize) -> Option<usize> {
        let layout = &self.serving.layout;
        match &self.parts[part].source {
            KeySource::Column(number) => layout.column(*number),
            KeySource::Expression(key) => layout.expression(|trees| {
                memory::with_current(|memory| {
                    Expr::deserialise(key, memory).equals_serialised(&trees.written, 1)
                })
            }),
        }
    }

    /// A bit for each of the model's columns that reads what these parts read.
    pub fn columns_reading(self, parts: Range<usize>) -> u64 {
        self.parts[parts].iter().fold(0, |bits, part| {
            bits | self.serving.layout.columns_reading(&part.attnums)
        })
    }

    /// A hash bound has none that can be written.
    pub fn conjuncts(self, admits: &'a BoundSpec, constants: &mut Constants<'a>) -> Vec<Conjunct> {
        let condition = match admits {
            BoundSpec::Range { lower, upper } => return self.range(lower, upper, constants),
            BoundSpec::Hash { .. } => Err(Fallback::PartitionKey),
            BoundSpec::Listed { values, has_null } => self.ordered_column(0).and_then(|column| {
                let listed = values
                    .iter()
                    .flat_map(|values| values.iter())
                    .map(|value| self.constant(column, value));
                let is_listed =
                    constants.all_or_none(|constants| constants.any_of(column, listed))?;
                Ok(if *has_null {
                    Condition::Or(vec![Condition::IsNull { column }, is_listed])
                } else {
                    is_listed
                })
            }),
            BoundSpec::Default { siblings } => constants.all_or_none(|constants| {
                let mut sibling = |admits| {
                    let conjuncts = self.conjuncts(admits, constants).into_iter();
                    conjuncts
                        .map(|conjunct| conjunct.condition)
                        .collect::<Result<_, _>>()
                        .map(Condition::And)
                };
                Ok(is_true(Condition::Or(
                    siblings
                        .iter()
                        .map(&mut sibling)
                        .collect::<Result<_, _>>()?,
                ))
                .negated())
            }),
        };
        vec![Conjunct {
            parts: 0..self.parts.len(),
            condition,
        }]
    }

    /// No part is NULL, the leading parts that the two ends share are fixed, and the rest lie between.
    fn range(
        self,
        lower: &'a [RangeDatum],
        upper: &'a [RangeDatum],
        constants: &mut Constants<'a>,
    ) -> Vec<Conjunct> {
        let not_null = |part: usize| Conjunct {
            parts: part..part + 1,
            condition: self
                .ordered_column(part)
                .map(|column| Condition::IsNull { column }.negated()),
        };
        let mut conjuncts: Vec<_> = (0..self.parts.len()).map(not_null).collect();
        let mut first = 0;
        while let ([RangeDatum::Value(low), _, ..], [RangeDatum::Value(high), ..]) =
            (&lower[first..], &upper[first..])
            && self.are_equal(first, low.get(0), high.get(0))
        {
            conjuncts.push(Conjunct {
                parts: first..first + 1,
                condition: self.compare(first, Op::Eq, low.get(0), constants),
            });
            first += 1;
        }
        for (end, op) in [(lower, Op::Gt), (upper, Op::Lt)] {
            let valued = end[first..]
                .iter()
                .take_while(|end| matches!(end, RangeDatum::Value(_)))
                .count();
            if valued > 0 {
                let condition =
                    constants.all_or_none(|constants| self.beyond(end, first, op, constants));
                conjuncts.push(Conjunct {
                    parts: first..first + valued,
                    condition,
                });
            }
        }
        conjuncts
    }

    /// That the key, from part `first` on, lies on the `side` of an end that is inside the partition.
    /// The lower end is inside and the upper one is not.
    fn beyond(
        self,
        end: &'a [RangeDatum],
        first: usize,
        side: Op,
        constants: &mut Constants<'a>,
    ) -> Result<Condition, Fallback> {
        let RangeDatum::Value(values) = &end[first] else {
            return Err(Fallback::PartitionKey);
        };
        let value = values.get(0);
        let op = match (end.get(first + 1), side) {
            (Some(RangeDatum::Value(_)), _) => {
                let tied = vec![
                    self.compare(first, Op::Eq, value, constants)?,
                    self.beyond(end, first + 1, side, constants)?,
                ];
                return Ok(Condition::Or(vec![
                    self.compare(first, side, value, constants)?,
                    Condition::And(tied),
                ]));
            }
            (None | Some(RangeDatum::MinValue), Op::Gt) => Op::Ge,
            (Some(RangeDatum::MaxValue), Op::Lt) => Op::Le,
            _ => side,
        };
        self.compare(first, op, value, constants)
    }

    fn compare(
        self,
        part: usize,
        op: Op,
        value: Value<'a>,
        constants: &mut Constants<'a>,
    ) -> Result<Condition, Fallback> {
        let column = self.ordered_column(part)?;
        constants.compare(column, op, self.constant(column, value))
    }

    fn are_equal(self, part: usize, left: Value<'a>, right: Value<'a>) -> bool {
        self.ordered_column(part).is_ok_and(|column| {
            let [left, right] = [left, right].map(|value| self.constant(column, value));
            self.serving
                .dictionary(column)
                .compare(self.serving.bound.column(column), &left, &right)
                .is_eq()
        })
    }

    fn constant(self, column: usize, value: Value<'a>) -> Constant<'a> {
        Constant::new(
            value,
            Some(self.serving.bound.column(column).own_comparison),
        )
    }

    /// [`Self::column`], if the key sorts it as the model does.
    fn ordered_column(self, part: usize) -> Result<usize, Fallback> {
        let is_alike = |&column: &usize| {
            let (learned, key) = (self.serving.bound.column(column), &self.parts[part]);
            learned.order.opfamily == key.opfamily
                && learned.collation == key.collation
                && self.serving.bound.dictionary(column).is_some()
        };
        self.column(part)
            .filter(is_alike)
            .ok_or(Fallback::PartitionKey)
    }

    /// The values of a hash key's one column that lie in a partition, if the model keeps them all.
    pub fn hashed_to(self, modulus: u64, remainder: u64) -> Option<ValueSet> {
        let [part] = self.parts else { return None };
        let column = self
            .column(0)
            .filter(|&column| self.serving.value_counts(column).is_exact())?;
        let hashes = part.hashes(self.serving.bound.dictionary(column)?.values.iter())?;
        let set = ValueSet::any_of(
            (0..hashes.len())
                .filter(|&index| hashes[index] % modulus == remainder)
                .map(Point::value),
        );
        Some(if remainder == 0 {
            set.union(&ValueSet::null())
        } else {
            set
        })
    }
}
