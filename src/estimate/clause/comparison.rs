//! Reads a comparison of a learned column with a constant: resolves the column, the operator and the value.

use monom_models::query::{Condition, Op};
use pgrx::pg_sys::{DATEOID, RECORDOID};

use super::columns::learned_column;
use super::constants::{Constants, MAX_CONSTANTS};
use super::like::TextTest;
use super::logic::{self, TRUE, is_true, negated_if};
use crate::estimate::fallback::Fallback::NotAComparison;
use crate::estimate::fallback::{Fallback, Result};
use crate::estimate::serving::ServingModel;
use crate::pg::Oid;
use crate::pg::catalog::{BtreeOrder, Value};
use crate::pg::nodes::{Binary, Expr, ExprKind};
use crate::pg::optimizer::{Root, initplan};
use crate::store::model::column::CompareFunction;
use crate::store::model::dictionary::Constant;

/// Reads one leaf of a clause for a [`super::reader::ClauseReader`], whose fields these are.
pub struct ComparisonReader<'c, 'a, 'p> {
    pub root: Root<'p>,
    pub serving: &'a ServingModel,
    pub rti: u32,
    pub may_run_stable_functions: bool,
    pub constants: &'c mut Constants<'a>,
}

/// A model's column, as one side of a comparison.
#[derive(Clone, Copy)]
struct Operand {
    column: usize,
    /// The numeric type that the column is cast to, by a cast that keeps its order.
    widened_to: Option<Oid>,
    /// Whether the column is on the right.
    is_commuted: bool,
}

/// What an operator means with the column on its left.
struct Operator {
    op: Op,
    /// The btree support function for the two sides, or `None` if the column is widened.
    function: Option<CompareFunction>,
}

impl<'a, 'p: 'a> ComparisonReader<'_, 'a, 'p> {
    /// Reads a NULL test, an operator, `IS DISTINCT FROM`, `ANY`, `ALL` or a boolean constant.
    pub fn read(&mut self, leaf: ExprKind<'p>) -> Result<Condition> {
        match leaf {
            ExprKind::IsNull {
                operand,
                is_negated,
            } => {
                let column = self.operand(operand)?.column;
                Ok(negated_if(is_negated, Condition::IsNull { column }))
            }
            ExprKind::Binary(binary) => {
                let (operand, value) = self.operand_and_value(binary)?;
                let Some(test) = TextTest::of(binary).filter(|_| !operand.is_commuted) else {
                    return self.compare(binary, operand, value);
                };
                self.check_collation(binary, operand)?;
                test.condition(self.serving, self.constants, operand.column, value)
            }
            ExprKind::IsDistinct(binary) => match self.operand_and_value(binary)? {
                (Operand { column, .. }, None) => Ok(Condition::IsNull { column }.negated()),
                (operand, value) => Ok(is_true(self.compare(binary, operand, value)?).negated()),
            },
            ExprKind::Quantified { binary, is_all } => self.quantified(binary, is_all),
            ExprKind::Constant(None) => Ok(Condition::Unknown),
            ExprKind::Constant(Some(value)) => Ok(negated_if(!value.as_bool(), TRUE)),
            _ => Err(NotAComparison),
        }
    }

    /// Reads a boolean column or learned expression that stands alone, as `= true`.
    pub fn boolean(&mut self, clause: Expr) -> Result<Condition> {
        let column = self.operand(clause)?.column;
        let function = self.serving.bound.column(column).own_comparison;
        let constant = Constant::new(Value::bool_true(), Some(function));
        self.constants.compare(column, Op::Eq, constant)
    }

    /// Reads `time::date op day` as a range. The column's operator family compares a time with a day's start in the
    /// session's time zone, as the cast does.
    pub fn date_cast(&mut self, binary: Binary<'p>) -> Result<Condition> {
        let Binary { left, right, .. } = binary;
        let (time, day, is_commuted) = match [left, right].map(Expr::date_cast_argument) {
            [Some(time), _] => (time, right, false),
            [_, Some(time)] => (time, left, true),
            _ => return Err(NotAComparison),
        };
        let column = self.operand(time)?.column;
        let op = btree_op(DATEOID, binary, is_commuted).ok_or(NotAComparison)?;
        let Some(day) = self.value(binary, day)? else {
            return Ok(Condition::Unknown);
        };
        let (order, right) = (self.serving.bound.column(column).order, DATEOID);
        let function = order.compare_function(order.input_type, right);
        let (function, next_day) = function.zip(day.next_day()).ok_or(NotAComparison)?;
        logic::day_range(op, day, next_day, |op, day| {
            let constant = Constant::new(day, Some(CompareFunction { function, right }));
            self.constants.compare(column, op, constant)
        })
    }

    fn compare(
        &mut self,
        binary: Binary,
        operand: Operand,
        value: Option<Value<'p>>,
    ) -> Result<Condition> {
        let Operator { op, function } = self.operator(binary, operand)?;
        let Some(value) = value else {
            return Ok(Condition::Unknown);
        };
        self.check_record_type(operand, function, value)?;
        let constant = Constant::new(value, function);
        self.constants.compare(operand.column, op, constant)
    }

    fn quantified(&mut self, binary: Binary<'p>, is_all: bool) -> Result<Condition> {
        let operand = self.operand(binary.left)?;
        let Operator { op, function } = self.operator(binary, operand)?;
        let Some(array) = self.value(binary, binary.right)? else {
            return Ok(Condition::Unknown);
        };
        let elements = array.elements(MAX_CONSTANTS, self.root.memory());
        let elements = elements.ok_or(Fallback::TooManyValues)?;
        let has_null = elements.iter().any(Option::is_none);
        let mut values = elements.into_iter().flatten().peekable();
        if let Some(&first) = values.peek() {
            self.check_record_type(operand, function, first)?;
        }
        let values = values.map(|value| Constant::new(value, function));
        logic::quantified(self.constants, operand.column, op, is_all, values, has_null)
    }

    /// Finds the learned column on either side of an operator, and evaluates the other side.
    fn operand_and_value(&self, binary: Binary<'p>) -> Result<(Operand, Option<Value<'p>>)> {
        match self.operand(binary.left) {
            Ok(operand) => Ok((operand, self.value(binary, binary.right)?)),
            Err(why) => {
                let mut operand = self.operand(binary.right).map_err(|_| why)?;
                operand.is_commuted = true;
                Ok((operand, self.value(binary, binary.left)?))
            }
        }
    }

    /// Matches an expression to a learned column, looking through casts to wider numeric types.
    fn operand(&self, expr: Expr) -> Result<Operand> {
        let Some(column) = learned_column(self.serving, self.rti, expr) else {
            let ExprKind::Widening { operand, to } = ExprKind::of(expr) else {
                return Err(NotAComparison);
            };
            let mut operand = self.operand(operand)?;
            operand.widened_to = Some(to);
            return Ok(operand);
        };
        if self.serving.bound.dictionary(column).is_none() {
            return Err(Fallback::Unreadable);
        }
        Ok(Operand {
            column,
            widened_to: None,
            is_commuted: false,
        })
    }

    /// Evaluates one side of `binary`, running only what PostgreSQL's own estimator runs. `None` is NULL.
    fn value(&self, binary: Binary<'p>, side: Expr<'p>) -> Result<Option<Value<'p>>> {
        let expr = match ExprKind::of(side) {
            ExprKind::Constant(value) => return Ok(value),
            ExprKind::Var(_) => return Err(NotAComparison),
            ExprKind::Parameter => initplan::inline_result(self.root, side.strip_relabel()),
            _ if side.contains_vars() || !binary.has_built_in_estimator() => {
                return Err(NotAComparison);
            }
            _ if self.may_run_stable_functions => side,
            _ => return Err(Fallback::NotFolded),
        };
        let evaluated = self.root.estimate_expression_value(expr);
        evaluated.constant().ok_or(Fallback::NotConstant)
    }

    /// Looks the operator up in the btree family of the column, or of the type that the column is widened to.
    fn operator(&self, binary: Binary, operand: Operand) -> Result<Operator> {
        self.check_collation(binary, operand)?;
        if let Some(wider) = operand.widened_to {
            let op = btree_op(wider, binary, operand.is_commuted).ok_or(NotAComparison)?;
            return Ok(Operator { op, function: None });
        }
        let learned = self.serving.bound.column(operand.column);
        let found = learned.operator(binary.operator, operand.is_commuted);
        let found = found.ok_or(NotAComparison)?;
        let (op, function) = (found.comparison.op, Some(found.function));
        Ok(Operator { op, function })
    }

    /// Rejects a comparison in another collation than the one that sorted the column's dictionary.
    fn check_collation(&self, binary: Binary, operand: Operand) -> Result<()> {
        let is_same = binary.collation == self.serving.bound.column(operand.column).collation;
        if is_same { Ok(()) } else { Err(NotAComparison) }
    }

    /// Rejects a record of another type. Comparing it could raise an error that the query itself never meets.
    fn check_record_type(
        &self,
        operand: Operand,
        function: Option<CompareFunction>,
        value: Value,
    ) -> Result<()> {
        if function.is_some_and(|function| function.right == RECORDOID)
            && value.type_oid() != self.serving.bound.column(operand.column).type_oid
        {
            return Err(Fallback::OtherRecordType);
        }
        Ok(())
    }
}

/// Returns what an operator means in a type's default btree family, with its sides swapped if `is_commuted`.
fn btree_op(type_oid: Oid, binary: Binary, is_commuted: bool) -> Option<Op> {
    let op = BtreeOrder::of(type_oid)?.comparison(binary.operator)?.op;
    Some(if is_commuted { op.commuted() } else { op })
}
