//! WHERE clauses over integers, with SQL's meaning worked out row by row.

use std::ops::Range;

use monom_models::query::Op;
use rand::Rng;

use super::table::Table;
use super::{Random, pick};

pub const OPS: [Op; 6] = [Op::Lt, Op::Le, Op::Eq, Op::Ne, Op::Ge, Op::Gt];

/// A WHERE clause. In a variant that tests a column, the first field is the column's index.
#[derive(Clone, Debug)]
pub enum Clause {
    Compare(usize, Op, i64),
    In(usize, Vec<i64>),
    /// A precomputed set of values, as for LIKE.
    Within(usize, Range<i64>),
    IsNull(usize),
    Unknown,
    And(Vec<Clause>),
    Or(Vec<Clause>),
    Not(Box<Clause>),
    IsTrue(Box<Clause>),
}

impl Clause {
    /// Evaluates the clause on a row; `None` is SQL's NULL.
    pub fn evaluate(&self, row: &[Option<i64>]) -> Option<bool> {
        let decided_by = |parts: &[Clause], decisive: bool| {
            let values: Vec<Option<bool>> = parts.iter().map(|part| part.evaluate(row)).collect();
            if values.contains(&Some(decisive)) {
                Some(decisive)
            } else if values.contains(&None) {
                None
            } else {
                Some(!decisive)
            }
        };
        match self {
            Self::Compare(column, op, constant) => row[*column].map(|value| match op {
                Op::Lt => value < *constant,
                Op::Le => value <= *constant,
                Op::Eq => value == *constant,
                Op::Ne => value != *constant,
                Op::Ge => value >= *constant,
                Op::Gt => value > *constant,
            }),
            Self::In(column, list) => row[*column].map(|value| list.contains(&value)),
            Self::Within(column, range) => row[*column].map(|value| range.contains(&value)),
            Self::IsNull(column) => Some(row[*column].is_none()),
            Self::Unknown => None,
            Self::And(parts) => decided_by(parts, false),
            Self::Or(parts) => decided_by(parts, true),
            Self::Not(inner) => inner.evaluate(row).map(|value| !value),
            Self::IsTrue(inner) => Some(inner.evaluate(row) == Some(true)),
        }
    }

    /// One test of one column.
    pub fn predicate(table: &Table, column: usize, random: &mut Random) -> Self {
        let constant = table.constant(column, random);
        match random.random_range(0..12) {
            0 => Self::IsNull(column),
            1 => Self::Not(Box::new(Self::IsNull(column))),
            2 | 3 => Self::list(table, column, random),
            4 | 5 => Self::Within(column, constant..constant + pick(&[2, 9, 60, 400], random)),
            _ => Self::Compare(column, pick(&OPS, random), constant),
        }
    }

    /// Returns a random IN list. Some lists are long enough for the sample to test them by digits.
    pub fn list(table: &Table, column: usize, random: &mut Random) -> Self {
        Self::In(
            column,
            (0..pick(&[1, 2, 5, 90], random))
                .map(|_| table.constant(column, random))
                .collect(),
        )
    }

    pub fn any_predicate(table: &Table, random: &mut Random) -> Self {
        Self::predicate(table, random.random_range(0..table.columns()), random)
    }

    /// Returns up to `max` random predicates, for an AND.
    pub fn conjuncts(table: &Table, max: usize, random: &mut Random) -> Vec<Self> {
        (0..random.random_range(0..=max))
            .map(|_| Self::any_predicate(table, random))
            .collect()
    }

    /// An OR of predicates and of pairs of them.
    pub fn alternatives(table: &Table, random: &mut Random) -> Self {
        let arms = (0..random.random_range(2..=3)).map(|_| {
            Self::And(
                (0..pick(&[1, 1, 2], random))
                    .map(|_| Self::any_predicate(table, random))
                    .collect(),
            )
        });
        Self::Or(arms.collect())
    }

    /// Any condition, nested at most `depth` deep.
    pub fn tree(table: &Table, depth: usize, random: &mut Random) -> Self {
        if depth == 0 {
            return if random.random_ratio(1, 20) {
                Self::Unknown
            } else {
                Self::any_predicate(table, random)
            };
        }
        let (kind, parts) = (random.random_range(0..8), pick(&[2, 2, 3], random));
        let mut part = || Self::tree(table, random.random_range(0..depth), random);
        match kind {
            0 | 1 => Self::Not(Box::new(part())),
            2 => Self::IsTrue(Box::new(part())),
            3 | 4 => Self::And((0..parts).map(|_| part()).collect()),
            _ => Self::Or((0..parts).map(|_| part()).collect()),
        }
    }

    /// Moves one constant by `step`, or changes one list by a value, so that no row's result falls
    /// in the order false, NULL, true.
    pub fn loosen(&mut self, table: &Table, step: i64, random: &mut Random) {
        self.shift(table, step, random);
    }

    /// Loosens the clause for a positive `step`, and tightens it for a negative one.
    fn shift(&mut self, table: &Table, step: i64, random: &mut Random) {
        match self {
            Self::Compare(_, Op::Lt | Op::Le, constant) => *constant += step,
            Self::Compare(_, Op::Gt | Op::Ge, constant) => *constant -= step,
            Self::Compare(_, op @ Op::Eq, _) if step > 0 => *op = pick(&[Op::Le, Op::Ge], random),
            Self::Compare(_, op @ Op::Ne, _) if step < 0 => *op = pick(&[Op::Lt, Op::Gt], random),
            Self::In(column, list) if step > 0 => list.push(table.constant(*column, random)),
            Self::In(_, list) => drop(list.pop()),
            Self::Within(_, range) if random.random() => range.start -= step,
            Self::Within(_, range) => range.end += step,
            Self::And(parts) | Self::Or(parts) if !parts.is_empty() => {
                let index = random.random_range(0..parts.len());
                parts[index].shift(table, step, random);
            }
            Self::Not(inner) => inner.shift(table, -step, random),
            Self::IsTrue(inner) => inner.shift(table, step, random),
            _ => {}
        }
    }
}
