//! Converts a parsed predicate into a `Condition`, reducing SQL's many spellings to a few kinds.

use sqlparser::ast::{BinaryOperator, Expr, UnaryOperator, Value};

use super::constant::{self, constant, is_null};
use super::dialect::unnested;
use super::list;
use super::operand::{column, describe};
use crate::workload::from_where::MAX_BYTES;
use crate::workload::reason::{Usable, refuse};
use crate::workload::statement::{Condition, Constant, ConstantForm, Op};

/// Flattens a chain of `operator` into its operands, in order. Does not recurse, since the chain may be long.
pub fn terms<'a>(expression: &'a Expr, operator: &BinaryOperator) -> Vec<&'a Expr> {
    let (mut pending, mut found) = (vec![expression], Vec::new());
    while let Some(next) = pending.pop() {
        match unnested(next) {
            Expr::BinaryOp { left, op, right } if op == operator => {
                pending.extend([&**right, &**left])
            }
            term => found.push(term),
        }
    }
    found
}

/// Converts a Boolean expression into a `Condition`, or says why it is not supported.
pub fn read(expression: &Expr) -> Usable<Condition> {
    let expression = unnested(expression);
    let read_terms = |op: &BinaryOperator| {
        terms(expression, op)
            .into_iter()
            .map(read)
            .collect::<Usable<_>>()
    };
    let boolean_test = |operand: &Expr, truth: &str| {
        column(operand).map(|column| Condition::NotDistinct {
            column,
            value: Constant::untyped(truth),
        })
    };
    let compare_elements = |operand: &Expr, op: &BinaryOperator, array: &Expr| {
        compare_each(operand, comparison_op(op)?, list::elements(array)?)
    };
    let null_test = |operand: &Expr| column(operand).map(|column| Condition::IsNull { column });
    Ok(match expression {
        Expr::BinaryOp { left, op, right } => match op {
            BinaryOperator::And => Condition::And(read_terms(op)?),
            BinaryOperator::Or => Condition::Or(read_terms(op)?),
            BinaryOperator::PGStartsWith => Condition::Prefix {
                column: column(left)?,
                prefix: pattern_text(right)?,
            },
            BinaryOperator::PGLikeMatch => like(left, right, None)?,
            BinaryOperator::PGNotLikeMatch => not(like(left, right, None)?),
            _ => compare(left, comparison_op(op)?, right)?,
        },
        Expr::UnaryOp {
            op: UnaryOperator::Not,
            expr,
        } => not(read(expr)?),
        Expr::IsNull(operand) | Expr::IsUnknown(operand) => null_test(operand)?,
        Expr::IsNotNull(operand) | Expr::IsNotUnknown(operand) => not(null_test(operand)?),
        Expr::IsTrue(operand) => boolean_test(operand, "true")?,
        Expr::IsFalse(operand) => boolean_test(operand, "false")?,
        Expr::IsNotTrue(operand) => not(boolean_test(operand, "true")?),
        Expr::IsNotFalse(operand) => not(boolean_test(operand, "false")?),
        Expr::IsNotDistinctFrom(left, right) => not_distinct(left, right)?,
        Expr::IsDistinctFrom(left, right) => not(not_distinct(left, right)?),
        Expr::Between {
            expr,
            negated,
            low,
            high,
        } => {
            let ends = vec![compare(expr, Op::Ge, low)?, compare(expr, Op::Le, high)?];
            not_if(*negated, Condition::And(ends))
        }
        Expr::InList {
            expr,
            list,
            negated,
        } => not_if(
            *negated,
            Condition::Or(compare_each(expr, Op::Eq, list::in_items(list)?)?),
        ),
        Expr::AnyOp {
            left,
            compare_op,
            right,
            ..
        } => Condition::Or(compare_elements(left, compare_op, right)?),
        Expr::AllOp {
            left,
            compare_op,
            right,
        } => Condition::And(compare_elements(left, compare_op, right)?),
        Expr::Like {
            negated,
            any: false,
            expr,
            pattern,
            escape_char,
        } => not_if(*negated, like(expr, pattern, escape_char.as_ref())?),
        Expr::Value(value) if value.value == Value::Boolean(true) => Condition::TRUE,
        Expr::Value(value) if value.value == Value::Boolean(false) => Condition::FALSE,
        _ => {
            let unsupported =
                |_| format!("the condition {} is not supported", describe(expression));
            let column = column(expression).map_err(unsupported)?;
            Condition::compare(column, Op::Eq, Constant::untyped("true"))
        }
    })
}

fn not(condition: Condition) -> Condition {
    Condition::Not(Box::new(condition))
}

fn not_if(is_negated: bool, condition: Condition) -> Condition {
    if is_negated {
        not(condition)
    } else {
        condition
    }
}

fn comparison_op(operator: &BinaryOperator) -> Usable<Op> {
    Ok(match operator {
        BinaryOperator::Lt => Op::Lt,
        BinaryOperator::LtEq => Op::Le,
        BinaryOperator::Eq => Op::Eq,
        BinaryOperator::NotEq => Op::Ne,
        BinaryOperator::GtEq => Op::Ge,
        BinaryOperator::Gt => Op::Gt,
        other => return refuse(format!("the operator {other} is not supported")),
    })
}

/// Converts `left op right`, with the column on either side, into a comparison that has the column on the left.
fn compare(left: &Expr, op: Op, right: &Expr) -> Usable<Condition> {
    let Some(value) = constant(left) else {
        return Ok(Condition::compare(
            column(left)?,
            op,
            constant::read(right)?,
        ));
    };
    // Query builders write `1 = 1` for no filter, and `1 = 0` for an empty list.
    let is_equal =
        constant(right).and_then(|other| match (value.text.as_str(), other.text.as_str()) {
            _ if value == other && value.form == ConstantForm::Untyped => Some(true),
            ("0", "1") | ("1", "0") => Some(false),
            _ => None,
        });
    Ok(match (op, is_equal) {
        (Op::Eq, Some(true)) | (Op::Ne, Some(false)) => Condition::TRUE,
        (Op::Eq, Some(false)) | (Op::Ne, Some(true)) => Condition::FALSE,
        _ => Condition::compare(column(right)?, op.commuted(), value),
    })
}

/// Builds one comparison for each value of an IN list or array.
fn compare_each(operand: &Expr, op: Op, values: Vec<Constant>) -> Usable<Vec<Condition>> {
    let column = column(operand)?;
    // Each value gets its own copy of the operand.
    if column.name.len().saturating_mul(values.len()) > 16 * MAX_BYTES {
        return refuse("its list of values is too long for so long an expression");
    }
    let compare = |value| Condition::compare(column.clone(), op, value);
    Ok(values.into_iter().map(compare).collect())
}

/// Converts `left IS NOT DISTINCT FROM right`, with the column on either side.
fn not_distinct(left: &Expr, right: &Expr) -> Usable<Condition> {
    let is_commuted = is_null(left) || constant(left).is_some();
    let (operand, value) = if is_commuted {
        (right, left)
    } else {
        (left, right)
    };
    let column = column(operand)?;
    if is_null(value) {
        return Ok(Condition::IsNull { column });
    }
    let value = constant::read(value)?;
    Ok(Condition::NotDistinct { column, value })
}

fn pattern_text(expression: &Expr) -> Usable<String> {
    constant::string_value(expression)
        .ok_or_else(|| format!("the pattern {} is not a literal", describe(expression)))
}

/// Converts LIKE into a prefix test, or into an equality if the pattern has no wildcard. Other patterns are refused,
/// since they are not a range of the column's values.
fn like(operand: &Expr, pattern: &Expr, escape: Option<&Value>) -> Usable<Condition> {
    let (column, text) = (column(operand)?, pattern_text(pattern)?);
    let not_a_prefix = || refuse(format!("the pattern {} is not a prefix", describe(pattern)));
    let escape = match escape.map(|value| value.clone().into_string()) {
        None => Some('\\'),
        Some(Some(text)) if text.chars().count() <= 1 => text.chars().next(),
        Some(_) => return refuse("its ESCAPE is not one character"),
    };
    let (mut prefix, mut characters) = (String::new(), text.chars());
    while let Some(character) = characters.next() {
        match character {
            _ if Some(character) == escape => match characters.next() {
                Some(escaped) => prefix.push(escaped),
                None => return not_a_prefix(),
            },
            '%' if characters.all(|rest| rest == '%') => {
                return Ok(Condition::Prefix { column, prefix });
            }
            '%' | '_' => return not_a_prefix(),
            plain => prefix.push(plain),
        }
    }
    let value = Constant::new(prefix, ConstantForm::Pattern);
    Ok(Condition::compare(column, Op::Eq, value))
}
