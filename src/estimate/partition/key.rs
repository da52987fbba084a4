//! Turns one partition bound into conditions on a model's columns. No function of the partition key is ever run, so a
//! key expression can be used only if training has learned it.

use std::ops::{BitOr, Range};

use monom_models::query::{Condition, Op, Point, ValueSet};

use crate::estimate::clause::constants::Constants;
use crate::estimate::clause::logic::is_true;
use crate::estimate::fallback::{Fallback, Result};
use crate::estimate::serving::ServingModel;
use crate::pg::access::{BoundSpec, KeyPart, KeySource, RangeDatum};
use crate::pg::base::memory;
use crate::pg::catalog::Value;
use crate::pg::nodes::Expr;
use crate::store::model::dictionary::Constant;

/// One of the conditions whose AND is a partition's bound.
pub struct Conjunct {
    /// The positions in the partition key that the condition is on.
    pub parts: Range<usize>,
    pub condition: Result<Condition>,
}

#[derive(Clone, Copy)]
pub struct PartitionKey<'a> {
    pub serving: &'a ServingModel,
    /// The key's columns and expressions.
    pub parts: &'a [KeyPart],
}

impl<'a> PartitionKey<'a> {
    /// Returns the model's column for one of the key's columns or expressions.
    pub fn column(self, part: usize) -> Option<usize> {
        let layout = &self.serving.layout;
        match &self.parts[part].source {
            KeySource::Column(attnum) => layout.column(*attnum),
            KeySource::Expression(key) => layout.expression(|trees| {
                memory::with_current(|memory| {
                    Expr::deserialise(key, memory).equals_serialised(&trees.written, 1)
                })
            }),
        }
    }

    /// Returns a bitmask of the model's columns that read any of the table columns that these parts read.
    pub fn dependent_columns(self, parts: Range<usize>) -> u64 {
        let columns = |part: &KeyPart| self.serving.layout.columns_reading(&part.attnums);
        self.parts[parts].iter().map(columns).fold(0, BitOr::bitor)
    }

    /// Returns the conditions whose AND is a bound. Those that the model cannot express, as for a hash, are errors.
    pub fn conjuncts(self, spec: &'a BoundSpec, constants: &mut Constants<'a>) -> Vec<Conjunct> {
        let condition = match spec {
            BoundSpec::Range { lower, upper } => return self.range(lower, upper, constants),
            BoundSpec::Hash { .. } => Err(Fallback::PartitionKey),
            BoundSpec::Listed { values, has_null } => constants.all_or_none(|constants| {
                let column = self.ordered_column(0)?;
                let values = values.iter().flat_map(|values| values.iter());
                let values = values.map(|value| self.constant(column, value));
                let is_listed = constants.any_of(column, values)?;
                Ok(match has_null {
                    true => Condition::Or(vec![Condition::IsNull { column }, is_listed]),
                    false => is_listed,
                })
            }),
            BoundSpec::Default { siblings } => constants.all_or_none(|constants| {
                let mut arms = Vec::with_capacity(siblings.len());
                for sibling in siblings {
                    let conjuncts = self.conjuncts(sibling, constants).into_iter();
                    let conditions = conjuncts.map(|conjunct| conjunct.condition);
                    arms.push(Condition::And(conditions.collect::<Result<_>>()?));
                }
                Ok(is_true(Condition::Or(arms)).negated())
            }),
        };
        let parts = 0..self.parts.len();
        vec![Conjunct { parts, condition }]
    }

    /// Returns a range bound's conditions, as PostgreSQL's `get_qual_for_range` does: no part of the key is NULL, the
    /// leading parts on which the two ends agree are fixed, and the rest lie between the ends.
    fn range(
        self,
        lower: &'a [RangeDatum],
        upper: &'a [RangeDatum],
        constants: &mut Constants<'a>,
    ) -> Vec<Conjunct> {
        let mut conjuncts = Vec::new();
        let mut add = |parts, condition| conjuncts.push(Conjunct { parts, condition });
        for part in 0..self.parts.len() {
            let not_null = |column| Condition::IsNull { column }.negated();
            add(part..part + 1, self.ordered_column(part).map(not_null));
        }
        let mut first = 0;
        while first + 1 < lower.len() && self.are_equal(first, lower, upper) == Ok(true) {
            let equality = self.compare(first, Op::Eq, lower, constants);
            add(first..first + 1, equality);
            first += 1;
        }
        for (end, side) in [(lower, Op::Gt), (upper, Op::Lt)] {
            let is_finite = |datum: &&RangeDatum| matches!(datum, RangeDatum::Value(_));
            let parts = first..first + end[first..].iter().take_while(is_finite).count();
            if !parts.is_empty() {
                let condition = constants.all_or_none(|constants| {
                    let mut compare = |part, op| self.compare(part, op, end, constants);
                    row_comparison(parts.clone(), side, end.get(parts.end), &mut compare)
                });
                add(parts, condition);
            }
        }
        conjuncts
    }

    /// Returns the condition that compares one part of the key with its value in one `end` of a range.
    fn compare(
        self,
        part: usize,
        op: Op,
        end: &'a [RangeDatum],
        constants: &mut Constants<'a>,
    ) -> Result<Condition> {
        let column = self.ordered_column(part)?;
        constants.compare(column, op, self.constant(column, finite(&end[part])?))
    }

    /// Whether the two ends of a range have the same value for one part of the key.
    fn are_equal(self, part: usize, lower: &[RangeDatum], upper: &[RangeDatum]) -> Result<bool> {
        let values = [finite(&lower[part])?, finite(&upper[part])?];
        let (serving, column) = (self.serving, self.ordered_column(part)?);
        let [low, high] = values.map(|value| self.constant(column, value));
        let (dictionary, learned) = (serving.dictionary(column), serving.bound.column(column));
        Ok(dictionary.compare(learned, &low, &high).is_eq())
    }

    fn constant<'v>(self, column: usize, value: Value<'v>) -> Constant<'v> {
        let function = self.serving.bound.column(column).own_comparison;
        Constant::new(value, Some(function))
    }

    /// Like [`Self::column`], but fails unless the partition key sorts the column as the model does.
    fn ordered_column(self, part: usize) -> Result<usize> {
        let column = self.column(part).filter(|&column| {
            let (learned, key) = (self.serving.bound.column(column), &self.parts[part]);
            learned.order.opfamily == key.opfamily
                && learned.collation == key.collation
                && self.serving.bound.dictionary(column).is_some()
        });
        column.ok_or(Fallback::PartitionKey)
    }

    /// Returns the values that hash to a partition, if the key is one column whose dictionary holds every value.
    pub fn values_hashed_to(self, modulus: u64, remainder: u64) -> Option<ValueSet> {
        let [part] = self.parts else { return None };
        let is_exact = |&column: &usize| self.serving.value_counts(column).is_exact();
        let column = self.column(0).filter(is_exact)?;
        let hashes = part.hashes(self.serving.bound.dictionary(column)?.values.iter())?;
        let indexes = (0..hashes.len()).filter(|&index| hashes[index] % modulus == remainder);
        let set = ValueSet::any_of(indexes.map(Point::value));
        // NULL hashes to zero.
        Some(match remainder {
            0 => set.union(&ValueSet::null()),
            _ => set,
        })
    }
}

/// Returns a range datum's value. Fails for MINVALUE and MAXVALUE.
fn finite(datum: &RangeDatum) -> Result<Value<'_>> {
    match datum {
        RangeDatum::Value(values) => Ok(values.get(0)),
        _ => Err(Fallback::PartitionKey),
    }
}

/// Expands the comparison of the key's `parts` with one end of a range, as `a > x OR (a = x AND b >= y)`. `side` is
/// `Gt` for the lower end, which is inclusive, and `Lt` for the upper one. `next` is the MINVALUE or MAXVALUE that
/// follows the parts, if any, and decides whether a key that equals them is inside.
fn row_comparison(
    parts: Range<usize>,
    side: Op,
    next: Option<&RangeDatum>,
    compare: &mut impl FnMut(usize, Op) -> Result<Condition>,
) -> Result<Condition> {
    let (first, rest) = (parts.start, parts.start + 1..parts.end);
    if rest.is_empty() {
        return match (side, next) {
            (Op::Gt, None | Some(RangeDatum::MinValue)) => compare(first, Op::Ge),
            (Op::Lt, Some(RangeDatum::MaxValue)) => compare(first, Op::Le),
            _ => compare(first, side),
        };
    }
    let is_equal = compare(first, Op::Eq)?;
    let tie = Condition::And(vec![is_equal, row_comparison(rest, side, next, compare)?]);
    Ok(Condition::Or(vec![compare(first, side)?, tie]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimate::clause::logic::tests::evaluate;

    /// A range partition holds the keys with `lower <= key < upper` in row order, with MINVALUE and MAXVALUE infinite.
    #[test]
    fn a_range_end_admits_the_keys_that_row_order_does() {
        const END: [usize; 3] = [2, 3, 2];
        let infinities = [
            (RangeDatum::MinValue, 0),
            (RangeDatum::MaxValue, usize::MAX),
        ];
        for finite in 1..=END.len() {
            for (infinity, number) in &infinities {
                let mut end = [*number; 3];
                end[..finite].copy_from_slice(&END[..finite]);
                let next = (finite < END.len()).then_some(infinity);
                let mut compare = |column, op| {
                    Ok(Condition::Compare {
                        column,
                        op,
                        point: column,
                    })
                };
                let [lower, upper] = [Op::Gt, Op::Lt]
                    .map(|side| row_comparison(0..finite, side, next, &mut compare).unwrap());
                for key in (0..64).map(|n| [n / 16 + 1, n / 4 % 4 + 1, n % 4 + 1]) {
                    let row = key.map(Some);
                    assert_eq!(
                        evaluate(&lower, &END, &row),
                        Some(end <= key),
                        "{key:?} from {end:?}"
                    );
                    assert_eq!(
                        evaluate(&upper, &END, &row),
                        Some(key < end),
                        "{key:?} to {end:?}"
                    );
                }
            }
        }
    }
}
