//! Reads a comparison of an aggregate with a constant as a test on a group's rows.

use monom_models::query::Op;

use crate::pg::catalog::{BtreeOrder, Scale, measure};
use crate::pg::nodes::{Expr, ExprKind, tree};
use crate::pg::optimizer::grouping::{self, Aggregate};

pub enum AggregateTest<'p> {
    /// The number of rows that pass a condition, or of all rows, is within a range.
    Count {
        counted: Option<Expr<'p>>,
        sizes: SizeRange,
    },
    AnyRow(Expr<'p>),
    AllRows(Expr<'p>),
    /// A column's sum or mean is above or below a number.
    Sum {
        tested: Tested<'p>,
        is_mean: bool,
    },
}

/// `operand op number`, for a numeric operand such as `count(*)` or `row_number()`.
pub struct Tested<'p> {
    pub operand: Expr<'p>,
    pub op: Op,
    pub number: f64,
}

/// The whole numbers from `start` up to, but without, `end`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SizeRange {
    start: f64,
    end: f64,
}

/// Recognises a comparison with a constant, which may be on either side. Returns the other side and the operator.
fn comparison(condition: Expr) -> Option<(Expr, Op, Expr)> {
    let ExprKind::Binary(binary) = ExprKind::of(condition) else {
        return None;
    };
    let op = BtreeOrder::of(binary.left.type_oid())?
        .comparison(binary.operator)?
        .op;
    let is_value = |side: Expr| tree::vars(side).is_some_and(|vars| vars.is_empty());
    match is_value(binary.right) {
        true => Some((binary.left, op, binary.right)),
        false => is_value(binary.left).then(|| (binary.right, op.commuted(), binary.left)),
    }
}

impl<'p> Tested<'p> {
    pub fn of(condition: Expr<'p>) -> Option<Self> {
        let (operand, op, value) = comparison(condition)?;
        let measure = measure::of(value.constant()??).filter(|it| it.scale == Scale::Number)?;
        Some(Self {
            operand,
            op,
            number: measure.number,
        })
    }
}

impl<'p> AggregateTest<'p> {
    pub fn of(condition: Expr<'p>) -> Option<Self> {
        let (call, op, _) = comparison(condition)?;
        let is_above = matches!(op, Op::Gt | Op::Ge);
        let is_inequality = !matches!(op, Op::Eq | Op::Ne);
        Some(match grouping::aggregate(call)? {
            Aggregate::Count(counted) => Self::Count {
                counted,
                sizes: SizeRange::of(op, Tested::of(condition)?.number)?,
            },
            _ if !is_inequality => return None,
            Aggregate::Extreme { argument, is_max } => {
                let on_row = tree::replace_node(condition, call.strip_relabel(), argument);
                if is_above == is_max {
                    Self::AnyRow(on_row)
                } else {
                    Self::AllRows(on_row)
                }
            }
            Aggregate::Sum { argument, is_mean } => Self::Sum {
                tested: Tested {
                    operand: argument,
                    ..Tested::of(condition)?
                },
                is_mean,
            },
        })
    }

    /// Whether this tests `count(*)`, for which the groups' sizes are enough.
    pub fn is_on_size(&self) -> bool {
        matches!(self, Self::Count { counted: None, .. })
    }

    /// Merges another test of the same count into this one, and returns whether it was one.
    pub fn absorb(&mut self, other: &Self) -> bool {
        let (
            Self::Count { counted, sizes },
            Self::Count {
                counted: theirs,
                sizes: also,
            },
        ) = (self, other)
        else {
            return false;
        };
        let is_same = counted
            .zip(*theirs)
            .map_or(counted.is_none() && theirs.is_none(), |(own, other)| {
                own.equals(other)
            });
        if is_same {
            *sizes = sizes.intersection(*also);
        }
        is_same
    }
}

impl SizeRange {
    pub const NOT_EMPTY: Self = Self {
        start: 1.0,
        end: f64::INFINITY,
    };

    /// Returns the sizes for which `size op number` holds, or `None` if they are no range.
    fn of(op: Op, number: f64) -> Option<Self> {
        let (from, past) = (number.ceil(), number.floor() + 1.0);
        let (start, end) = match op {
            Op::Gt => (past, f64::INFINITY),
            Op::Ge => (from, f64::INFINITY),
            Op::Eq => (from, past),
            Op::Le => (0.0, past),
            Op::Lt => (0.0, from),
            Op::Ne if number == 0.0 => (1.0, f64::INFINITY),
            Op::Ne => return None,
        };
        Some(Self { start, end })
    }

    fn intersection(self, other: Self) -> Self {
        Self {
            start: self.start.max(other.start),
            end: self.end.min(other.end),
        }
    }

    /// Returns the fraction of the groups whose size is in the range, given that of those with at least some size.
    pub fn fraction(self, with_at_least: impl Fn(f64) -> Option<f64>) -> Option<f64> {
        let at_least = |size: f64| match size {
            ..=0.0 => Some(1.0),
            f64::INFINITY => Some(0.0),
            _ => with_at_least(size),
        };
        Some((at_least(self.start)? - at_least(self.end)?).max(0.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::estimate::clause::logic::tests::{OPS, holds};

    #[test]
    fn two_having_quals_leave_the_sizes_that_pass_both() {
        let ops = OPS.into_iter().filter(|&op| op != Op::Ne);
        let quals: Vec<_> = ops
            .flat_map(|op| [-1.0, 0.0, 1.0, 2.5, 5.0].map(|number| (op, number)))
            .collect();
        for &(op, number) in &quals {
            for &(other_op, other) in &quals {
                let both = SizeRange::of(op, number)
                    .unwrap()
                    .intersection(SizeRange::of(other_op, other).unwrap());
                for size in (0..8).map(f64::from) {
                    let passes = holds(size, op, number) && holds(size, other_op, other);
                    let fraction = both.fraction(|least| Some(f64::from(size >= least)));
                    assert_eq!(
                        fraction,
                        Some(f64::from(passes)),
                        "{size} {op:?} {number}, {other_op:?} {other}"
                    );
                }
            }
        }
        assert_eq!(SizeRange::of(Op::Ne, 2.0), None);
    }
}
