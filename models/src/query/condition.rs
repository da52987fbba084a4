//! SQL's three-valued conditions on one table.

use std::ops::Range;

use super::point::Point;
use super::value_set::{Op, ValueSet};

/// Constants are indexes into [`Constants`], so that one condition serves several dictionaries.
#[derive(Clone, Debug, PartialEq)]
pub enum Condition {
    Compare {
        column: usize,
        op: Op,
        point: usize,
    },
    AnyOf {
        column: usize,
        points: Range<usize>,
    },
    /// A test that the caller has applied to the dictionary itself, such as LIKE.
    Within {
        column: usize,
        set: usize,
    },
    IsNull {
        column: usize,
    },
    /// A comparison with NULL.
    Unknown,
    And(Vec<Condition>),
    Or(Vec<Condition>),
    Not(Box<Condition>),
    IsTrue(Box<Condition>),
}

/// What a condition's indexes stand for, in one model's dictionaries.
#[derive(Clone, Copy)]
pub struct Constants<'a> {
    pub points: &'a [Point],
    pub sets: &'a [ValueSet],
}

/// The rows sought: those where a condition is `value`, or with `negated` those where it is not.
#[derive(Clone, Copy)]
pub(super) struct Sought {
    pub value: bool,
    pub negated: bool,
}

impl Sought {
    pub const TRUE: Self = Self {
        value: true,
        negated: false,
    };

    /// Whether rows where the condition is true are among those sought.
    pub fn includes_true(self) -> bool {
        self.value != self.negated
    }

    /// What to seek of `x`, when this is sought of `NOT x`.
    pub fn under_not(self) -> Self {
        Self {
            value: !self.value,
            ..self
        }
    }

    /// What to seek of `x`, when this is sought of `x IS TRUE`, which is never NULL.
    pub fn under_is_true(self) -> Self {
        Self {
            value: true,
            negated: !self.includes_true(),
        }
    }
}

impl Condition {
    pub fn negated(self) -> Self {
        Self::Not(Box::new(self))
    }

    /// A bit for each column that the condition reads.
    pub fn columns(&self) -> u64 {
        match self {
            Self::Compare { column, .. }
            | Self::AnyOf { column, .. }
            | Self::Within { column, .. }
            | Self::IsNull { column } => 1 << column,
            Self::Unknown => 0,
            Self::And(parts) | Self::Or(parts) => {
                parts.iter().fold(0, |all, part| all | part.columns())
            }
            Self::Not(inner) | Self::IsTrue(inner) => inner.columns(),
        }
    }

    /// The most alternatives it can reduce to. It depends on the shape alone, so that two queries
    /// that differ in their constants are both learned or both left out.
    pub fn breadth(&self) -> usize {
        self.breadth_of(Sought::TRUE)
    }

    /// Parts that must all hold multiply their alternatives, and the others add theirs up. Any test
    /// of a single column is one set.
    fn breadth_of(&self, sought: Sought) -> usize {
        match self {
            Self::And(parts) | Self::Or(parts) if self.columns().count_ones() > 1 => {
                let breadths = parts.iter().map(|part| part.breadth_of(sought));
                if matches!(self, Self::And(_)) == sought.includes_true() {
                    breadths.fold(1, usize::saturating_mul)
                } else {
                    breadths.fold(0, usize::saturating_add)
                }
            }
            Self::Not(inner) => inner.breadth_of(sought.under_not()),
            Self::IsTrue(inner) => inner.breadth_of(sought.under_is_true()),
            _ => 1,
        }
    }
}
