//! Reading a query's clauses as conditions on a model's columns.

use monom_models::query::{Condition, Op};
use pgrx::pg_sys;

use super::constants::{Constants, MAX_CONSTANTS};
use super::evaluator::learned_column;
use super::like::TextTest;
use super::{date_cast, json_operators, on_dictionary};
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::Oid;
use crate::pg::catalog::{BtreeOrder, Value};
use crate::pg::nodes::{Binary, Expr, ExprKind};
use crate::pg::optimizer::{Root, initplan};
use crate::store::model::column::CompareFunction;
use crate::store::model::dictionary::Constant;

const DEEPEST: usize = 32;

#[derive(Clone, Copy)]
pub struct ClauseReader<'a, 'p> {
    pub root: Root<'p>,
    pub serving: &'a ServingModel,
    /// The number that the expressions give their table.
    pub rti: u32,
    /// Whether PostgreSQL has estimated the clause. Only then may we run its stable functions, and
    /// only those that PostgreSQL's own estimators run.
    pub may_run_stable_functions: bool,
    /// Whether a test of any shape may be tried on the values of its column.
    pub may_evaluate_on_values: bool,
}

/// A model's column as a clause uses it.
#[derive(Clone, Copy)]
struct Operand {
    column: usize,
    /// The number type that it was converted to.
    widened: Option<Oid>,
}

/// The two sides of a comparison.
struct Sides<'p> {
    operand: Operand,
    /// `None` is NULL.
    value: Option<Value<'p>>,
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
        ExprKind::of(clause),
        ExprKind::And(_) | ExprKind::Or(_) | ExprKind::Not(_) | ExprKind::Is { .. }
    )
}

pub fn is_true(condition: Condition) -> Condition {
    Condition::IsTrue(Box::new(condition))
}

impl<'a, 'p: 'a> ClauseReader<'a, 'p> {
    /// The condition refers to values that it adds to `constants`.
    pub fn read(
        self,
        clause: Expr<'p>,
        constants: &mut Constants<'a>,
    ) -> Result<Condition, Fallback> {
        constants.all_or_none(|constants| self.condition(clause, constants, 0))
    }

    fn condition(
        self,
        clause: Expr<'p>,
        constants: &mut Constants<'a>,
        depth: usize,
    ) -> Result<Condition, Fallback> {
        if depth > DEEPEST {
            return Err(Fallback::TooDeep);
        }
        let mut each = |parts: &[Expr<'p>]| -> Result<Vec<_>, _> {
            parts
                .iter()
                .map(|&part| self.condition(part, constants, depth + 1))
                .collect()
        };
        let understood = match ExprKind::of(clause) {
            ExprKind::And(parts) => each(&parts).map(Condition::And),
            ExprKind::Or(parts) => each(&parts).map(Condition::Or),
            ExprKind::Not(inner) => self
                .condition(inner, constants, depth + 1)
                .map(Condition::negated),
            ExprKind::Is {
                operand,
                value,
                is_negated,
            } => {
                // PostgreSQL does not look inside IS UNKNOWN.
                let reader = Self {
                    may_run_stable_functions: self.may_run_stable_functions && value.is_some(),
                    ..self
                };
                let inner = reader.condition(operand, constants, depth + 1);
                inner.map(|inner| negated_if(is_negated, has_truth_value(inner, value)))
            }
            ExprKind::IsNull {
                operand,
                is_negated,
            } => self
                .operand(operand)
                .map(|Operand { column, .. }| negated_if(is_negated, Condition::IsNull { column })),
            ExprKind::Binary(binary) => self.binary(binary, constants),
            ExprKind::IsDistinct(binary) => self
                .is_not_distinct(binary, constants)
                .map(Condition::negated),
            ExprKind::Quantified { binary, is_all } => self.quantified(binary, is_all, constants),
            ExprKind::Constant(None) => Ok(Condition::Unknown),
            ExprKind::Constant(Some(value)) => {
                Ok(negated_if(!value.as_bool(), Condition::And(Vec::new())))
            }
            ExprKind::Var(_)
            | ExprKind::Parameter
            | ExprKind::Widening { .. }
            | ExprKind::Other => Err(Fallback::NotAComparison),
        };
        match understood.or_else(|why| self.boolean(clause, constants).map_err(|_| why)) {
            Err(Fallback::NotAComparison) if self.may_evaluate_on_values && !is_logic(clause) => {
                self.other_test(clause, constants)
            }
            read => read,
        }
    }

    /// A test that is no plain comparison of a learned column with a constant.
    fn other_test(
        self,
        test: Expr<'p>,
        constants: &mut Constants<'a>,
    ) -> Result<Condition, Fallback> {
        if let ExprKind::Binary(binary) = ExprKind::of(test) {
            if let Some(condition) =
                json_operators::condition(self.serving, self.rti, binary, constants)
            {
                return Ok(condition);
            }
            match self.on_day(binary, constants) {
                Err(Fallback::NotAComparison) => {}
                read => return read,
            }
        }
        on_dictionary::condition(self.root, self.serving, self.rti, test, constants)
    }

    fn on_day(
        self,
        binary: Binary<'p>,
        constants: &mut Constants<'a>,
    ) -> Result<Condition, Fallback> {
        let (time, other, is_commuted) = match (
            binary.left.date_cast_argument(),
            binary.right.date_cast_argument(),
        ) {
            (Some(time), _) => (time, binary.right, false),
            (_, Some(time)) => (time, binary.left, true),
            _ => return Err(Fallback::NotAComparison),
        };
        let column = self.operand(time)?.column;
        let dates = BtreeOrder::of(pg_sys::DATEOID);
        let comparison = dates.and_then(|dates| dates.comparison(binary.operator));
        let op = comparison.ok_or(Fallback::NotAComparison)?.op;
        let op = if is_commuted { op.commuted() } else { op };
        match self.value(binary, other)? {
            Some(day) => date_cast::condition(self.serving, column, op, day, constants),
            None => Ok(Condition::Unknown),
        }
    }

    /// A boolean column or learned expression that stands alone.
    fn boolean(self, clause: Expr, constants: &mut Constants<'a>) -> Result<Condition, Fallback> {
        let column = self.operand(clause)?.column;
        let comparison = self.serving.bound.column(column).own_comparison;
        constants.compare(
            column,
            Op::Eq,
            Constant::new(Value::bool_true(), Some(comparison)),
        )
    }

    fn binary(
        self,
        binary: Binary<'p>,
        constants: &mut Constants<'a>,
    ) -> Result<Condition, Fallback> {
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
        binary: Binary<'p>,
        constants: &mut Constants<'a>,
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
        binary: Binary<'p>,
        sides: Sides<'p>,
        constants: &mut Constants<'a>,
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
        binary: Binary<'p>,
        is_all: bool,
        constants: &mut Constants<'a>,
    ) -> Result<Condition, Fallback> {
        let operand = self.operand(binary.left)?;
        let Meaning { op, function } = self.meaning(binary, operand, false)?;
        let Some(array) = self.value(binary, binary.right)? else {
            return Ok(Condition::Unknown);
        };
        let elements = array
            .elements(MAX_CONSTANTS, self.root.memory())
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

    fn sides(self, binary: Binary<'p>) -> Result<Sides<'p>, Fallback> {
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
        let column = learned_column(self.serving, self.rti, expression);
        match column {
            Some(column) if self.serving.bound.dictionary(column).is_some() => Ok(Operand {
                column,
                widened: None,
            }),
            Some(_) => Err(Fallback::Unreadable),
            None => match ExprKind::of(expression) {
                ExprKind::Widening { operand, to } => Ok(Operand {
                    widened: Some(to),
                    ..self.operand(operand)?
                }),
                _ => Err(Fallback::NotAComparison),
            },
        }
    }

    /// The value of one side of `binary`. `None` is NULL.
    fn value(self, binary: Binary<'p>, side: Expr<'p>) -> Result<Option<Value<'p>>, Fallback> {
        let evaluated = match ExprKind::of(side) {
            ExprKind::Constant(value) => return Ok(value),
            ExprKind::Var(_) => return Err(Fallback::NotAComparison),
            ExprKind::Parameter => self.root.estimate_expression_value(initplan::inline_result(
                self.root,
                side.strip_relabel(),
            )),
            _ if side.contains_vars() => return Err(Fallback::NotAComparison),
            _ if !binary.has_built_in_estimator() => return Err(Fallback::NotAComparison),
            _ if self.may_run_stable_functions => self.root.estimate_expression_value(side),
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
            Some(wider) => BtreeOrder::of(wider)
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
        let is_columns = || value.type_oid() == self.serving.bound.column(operand.column).type_oid;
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
