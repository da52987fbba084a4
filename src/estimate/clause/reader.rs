//! Reading a query's clauses as conditions on a model's columns.

use monom_models::query::{Condition, Op};
use pgrx::pg_sys;

use super::constants::{Constants, MOST_CONSTANTS};
use super::evaluator::learned_column;
use super::like::TextTest;
use super::{date_cast, json_operators, on_dictionary};
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::Oid;
use crate::pg::catalog::btree::Order;
use crate::pg::catalog::value::Value;
use crate::pg::nodes::expr::{Binary, Expr, Shape};
use crate::pg::optimizer::root::Root;
use crate::store::model::column::CompareFunction;
use crate::store::model::dictionary::Constant;

const DEEPEST: usize = 32;

#[derive(Clone, Copy)]
pub struct ClauseReader<'a> {
    pub root: Root,
    pub serving: &'a ServingModel,
    /// The number that the expressions give their table.
    pub rel: u32,
    /// Whether PostgreSQL has estimated the clause. Only then may we run its stable functions, and
    /// only those that PostgreSQL's own estimators run.
    pub may_evaluate: bool,
    /// Whether a test of any shape may be tried on the values of its column.
    pub may_try: bool,
}

/// A model's column as a clause uses it.
#[derive(Clone, Copy)]
struct Operand {
    column: usize,
    /// The number type that it was converted to.
    widened: Option<Oid>,
}

/// The two sides of a comparison.
struct Sides {
    operand: Operand,
    /// `None` is NULL.
    value: Option<Value>,
    /// The value was written first.
    is_commuted: bool,
}

/// What an operator means with the column on its left.
struct Meaning {
    op: Op,
    function: Option<CompareFunction>,
}

fn negated_if(is_negated: bool, condition: Condition) -> Condition {
    if is_negated {
        condition.negated()
    } else {
        condition
    }
}

fn is_logic(clause: Expr) -> bool {
    matches!(
        clause.shape(),
        Shape::And(_) | Shape::Or(_) | Shape::Not(_) | Shape::Is { .. }
    )
}

pub fn is_true(condition: Condition) -> Condition {
    Condition::IsTrue(Box::new(condition))
}

impl ClauseReader<'_> {
    /// The condition refers to values that it adds to `constants`.
    pub fn read(self, clause: Expr, constants: &mut Constants) -> Result<Condition, Fallback> {
        constants.all_or_none(|constants| self.condition(clause, constants, 0))
    }

    fn condition(
        self,
        clause: Expr,
        constants: &mut Constants,
        depth: usize,
    ) -> Result<Condition, Fallback> {
        if depth > DEEPEST {
            return Err(Fallback::TooDeep);
        }
        let mut each = |parts: &[Expr]| -> Result<Vec<_>, _> {
            parts
                .iter()
                .map(|&part| self.condition(part, constants, depth + 1))
                .collect()
        };
        let understood = match clause.shape() {
            Shape::And(parts) => each(&parts).map(Condition::And),
            Shape::Or(parts) => each(&parts).map(Condition::Or),
            Shape::Not(inner) => self
                .condition(inner, constants, depth + 1)
                .map(Condition::negated),
            Shape::Is {
                operand,
                value,
                is_negated,
            } => {
                // PostgreSQL does not look inside IS UNKNOWN.
                let reader = Self {
                    may_evaluate: self.may_evaluate && value.is_some(),
                    ..self
                };
                let inner = reader.condition(operand, constants, depth + 1);
                inner.map(|inner| negated_if(is_negated, has_truth_value(inner, value)))
            }
            Shape::IsNull {
                operand,
                is_negated,
            } => self
                .operand(operand)
                .map(|Operand { column, .. }| negated_if(is_negated, Condition::IsNull { column })),
            Shape::Binary(binary) => self.binary(binary, constants),
            Shape::IsDistinct(binary) => self
                .is_not_distinct(binary, constants)
                .map(Condition::negated),
            Shape::Quantified { binary, is_all } => self.quantified(binary, is_all, constants),
            Shape::Constant(None) => Ok(Condition::Unknown),
            Shape::Constant(Some(value)) => {
                Ok(negated_if(!value.as_bool(), Condition::And(Vec::new())))
            }
            Shape::Var(_) | Shape::Parameter | Shape::Widening { .. } | Shape::Other => {
                Err(Fallback::NotAComparison)
            }
        };
        match understood.or_else(|why| self.boolean(clause, constants).map_err(|_| why)) {
            Err(Fallback::NotAComparison) if self.may_try && !is_logic(clause) => {
                self.other_test(clause, constants)
            }
            read => read,
        }
    }

    /// A test that is no plain comparison of a learned column with a constant.
    fn other_test(self, test: Expr, constants: &mut Constants) -> Result<Condition, Fallback> {
        if let Shape::Binary(binary) = test.shape() {
            if let Some(condition) =
                json_operators::condition(self.serving, self.rel, binary, constants)
            {
                return Ok(condition);
            }
            match self.on_day(binary, constants) {
                Err(Fallback::NotAComparison) => {}
                read => return read,
            }
        }
        on_dictionary::condition(self.root, self.serving, self.rel, test, constants)
    }

    fn on_day(self, binary: Binary, constants: &mut Constants) -> Result<Condition, Fallback> {
        let (time, other, is_commuted) = match (binary.left.date_of(), binary.right.date_of()) {
            (Some(time), _) => (time, binary.right, false),
            (_, Some(time)) => (time, binary.left, true),
            _ => return Err(Fallback::NotAComparison),
        };
        let column = self.operand(time)?.column;
        let dates = Order::of(pg_sys::DATEOID);
        let comparison = dates.and_then(|dates| dates.comparison(binary.operator));
        let op = comparison.ok_or(Fallback::NotAComparison)?.op;
        let op = if is_commuted { op.commuted() } else { op };
        match self.value(binary, other)? {
            Some(day) => date_cast::condition(self.serving, column, op, day, constants),
            None => Ok(Condition::Unknown),
        }
    }

    /// A boolean column or learned expression that stands alone.
    fn boolean(self, clause: Expr, constants: &mut Constants) -> Result<Condition, Fallback> {
        let column = self.operand(clause)?.column;
        let comparison = self.serving.bound.column(column).own_comparison;
        constants.compare(
            column,
            Op::Eq,
            Constant::new(Value::truth(), Some(comparison)),
        )
    }

    fn binary(self, binary: Binary, constants: &mut Constants) -> Result<Condition, Fallback> {
        let sides = self.sides(binary)?;
        match TextTest::of(binary).filter(|_| !sides.is_commuted) {
            Some(test) => {
                self.check_collation(binary, sides.operand)?;
                test.condition(self.serving, constants, sides.operand.column, sides.value)
            }
            None => self.comparison(binary, sides, constants),
        }
    }

    fn is_not_distinct(
        self,
        binary: Binary,
        constants: &mut Constants,
    ) -> Result<Condition, Fallback> {
        match self.sides(binary)? {
            Sides {
                operand,
                value: None,
                ..
            } => Ok(Condition::IsNull {
                column: operand.column,
            }),
            sides => self.comparison(binary, sides, constants).map(is_true),
        }
    }

    fn comparison(
        self,
        binary: Binary,
        sides: Sides,
        constants: &mut Constants,
    ) -> Result<Condition, Fallback> {
        let Meaning { op, function } = self.meaning(binary, sides.operand, sides.is_commuted)?;
        let Some(value) = sides.value else {
            return Ok(Condition::Unknown);
        };
        self.check_type(sides.operand, function, value)?;
        constants.compare(sides.operand.column, op, Constant::new(value, function))
    }

    fn quantified(
        self,
        binary: Binary,
        is_all: bool,
        constants: &mut Constants,
    ) -> Result<Condition, Fallback> {
        let operand = self.operand(binary.left)?;
        let Meaning { op, function } = self.meaning(binary, operand, false)?;
        let Some(array) = self.value(binary, binary.right)? else {
            return Ok(Condition::Unknown);
        };
        let elements = array
            .elements(MOST_CONSTANTS)
            .ok_or(Fallback::TooManyValues)?;
        let first = elements.iter().flatten().next();
        first.map_or(Ok(()), |&value| self.check_type(operand, function, value))?;
        let listed = elements
            .iter()
            .flatten()
            .map(|&value| Constant::new(value, function));
        let mut parts = match (op, is_all) {
            _ if first.is_none() => Vec::new(),
            (Op::Eq, false) | (Op::Ne, true) => vec![negated_if(
                is_all,
                constants.any_of(operand.column, listed)?,
            )],
            _ => listed
                .map(|constant| constants.compare(operand.column, op, constant))
                .collect::<Result<_, _>>()?,
        };
        parts.extend(
            elements
                .iter()
                .any(Option::is_none)
                .then_some(Condition::Unknown),
        );
        Ok(if is_all {
            Condition::And(parts)
        } else {
            Condition::Or(parts)
        })
    }

    fn sides(self, binary: Binary) -> Result<Sides, Fallback> {
        let (operand, other, is_commuted) = match self.operand(binary.left) {
            Ok(operand) => (operand, binary.right, false),
            Err(why) => (
                self.operand(binary.right).map_err(|_| why)?,
                binary.left,
                true,
            ),
        };
        Ok(Sides {
            operand,
            value: self.value(binary, other)?,
            is_commuted,
        })
    }

    fn operand(self, expression: Expr) -> Result<Operand, Fallback> {
        let column = learned_column(self.serving, self.rel, expression);
        match column {
            Some(column) if self.serving.bound.dictionary(column).is_some() => Ok(Operand {
                column,
                widened: None,
            }),
            Some(_) => Err(Fallback::Unreadable),
            None => match expression.shape() {
                Shape::Widening { operand, to } => Ok(Operand {
                    widened: Some(to),
                    ..self.operand(operand)?
                }),
                _ => Err(Fallback::NotAComparison),
            },
        }
    }

    /// The value of one side of `binary`. `None` is NULL.
    fn value(self, binary: Binary, side: Expr) -> Result<Option<Value>, Fallback> {
        let evaluated = match side.shape() {
            Shape::Constant(value) => return Ok(value),
            Shape::Var(_) => return Err(Fallback::NotAComparison),
            Shape::Parameter => self
                .root
                .evaluate(self.root.through_subquery(side.stripped())),
            _ if side.reads_columns() => return Err(Fallback::NotAComparison),
            _ if !binary.has_built_in_estimator() => return Err(Fallback::NotAComparison),
            _ if self.may_evaluate => self.root.evaluate(side),
            _ => return Err(Fallback::NotEvaluated),
        };
        evaluated.constant().ok_or(Fallback::NotConstant)
    }

    fn meaning(
        self,
        binary: Binary,
        operand: Operand,
        is_commuted: bool,
    ) -> Result<Meaning, Fallback> {
        self.check_collation(binary, operand)?;
        let found = match operand.widened {
            None => {
                let operator = self
                    .serving
                    .bound
                    .column(operand.column)
                    .operator(binary.operator, is_commuted);
                operator.map(|operator| Meaning {
                    op: operator.comparison.op,
                    function: Some(operator.function),
                })
            }
            Some(wider) => Order::of(wider)
                .and_then(|order| order.comparison(binary.operator))
                .map(|comparison| Meaning {
                    op: if is_commuted {
                        comparison.op.commuted()
                    } else {
                        comparison.op
                    },
                    function: None,
                }),
        };
        found.ok_or(Fallback::NotAComparison)
    }

    fn check_collation(self, binary: Binary, operand: Operand) -> Result<(), Fallback> {
        let is_columns = binary.collation == self.serving.bound.column(operand.column).collation;
        is_columns.then_some(()).ok_or(Fallback::NotAComparison)
    }

    /// Comparing records of two types can raise an error, which the query itself may never meet.
    fn check_type(
        self,
        operand: Operand,
        function: Option<CompareFunction>,
        value: Value,
    ) -> Result<(), Fallback> {
        let takes_any_record = function.is_some_and(|function| function.right == pg_sys::RECORDOID);
        let is_columns = || value.kind == self.serving.bound.column(operand.column).kind;
        (!takes_any_record || is_columns())
            .then_some(())
            .ok_or(Fallback::OtherRecordType)
    }
}

/// `condition IS TRUE`, `IS FALSE`, or with no value `IS UNKNOWN`.
fn has_truth_value(condition: Condition, value: Option<bool>) -> Condition {
    match value {
        Some(value) => is_true(negated_if(!value, condition)),
        None => Condition::Or(vec![
            is_true(condition.clone()),
            is_true(condition.negated()),
        ])
        .negated(),
    }
}
