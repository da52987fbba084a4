//! Reduces the many ways of writing a predicate to the few kinds of `Condition`.

use sqlparser::ast::{BinaryOperator, Expr, UnaryOperator, Value};

use super::constant::{self, constant, is_null};
use super::dialect::unnested;
use super::list;
use super::operand::{column, describe};
use super::outline::MAX_BYTES;
use super::reason::{Usable, refuse};
use super::statement::{Condition, Constant, Form, Op};

/// The operands of a chain of `operator`, in order. A loop, since the chain may be long.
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

pub fn read(expression: &Expr) -> Usable<Condition> {
    let expression = unnested(expression);
    let read_terms = |op: &BinaryOperator| {
        terms(expression, op)
            .into_iter()
            .map(read)
            .collect::<Usable<_>>()
    };
    let is = |operand: &Expr, truth: &str| {
        column(operand).map(|column| Condition::NotDistinct {
            column,
            value: Constant::untyped(truth),
        })
    };
    let null_test = |operand: &Expr| column(operand).map(|column| Condition::IsNull { column });
    Ok(match expression {
        Expr::BinaryOp { left, op, right } => match op {
            BinaryOperator::And => Condition::And(read_terms(op)?),
            BinaryOperator::Or => Condition::Or(read_terms(op)?),
            BinaryOperator::PGStartsWith => Condition::Prefix {
                column: column(left)?,
                prefix: string(right)?,
            },
            BinaryOperator::PGLikeMatch => like(left, right, None)?,
            BinaryOperator::PGNotLikeMatch => not(like(left, right, None)?),
            _ => compare(left, comparison(op)?, right)?,
        },
        Expr::UnaryOp {
            op: UnaryOperator::Not,
            expr,
        } => not(read(expr)?),
        Expr::IsNull(operand) | Expr::IsUnknown(operand) => null_test(operand)?,
        Expr::IsNotNull(operand) | Expr::IsNotUnknown(operand) => not(null_test(operand)?),
        Expr::IsTrue(operand) => is(operand, "true")?,
        Expr::IsFalse(operand) => is(operand, "false")?,
        Expr::IsNotTrue(operand) => not(is(operand, "true")?),
        Expr::IsNotFalse(operand) => not(is(operand, "false")?),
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
        } => Condition::Or(compare_each(
            left,
            comparison(compare_op)?,
            list::elements(right)?,
        )?),
        Expr::AllOp {
            left,
            compare_op,
            right,
        } => Condition::And(compare_each(
            left,
            comparison(compare_op)?,
            list::elements(right)?,
        )?),
        Expr::Like {
            negated,
            any: false,
            expr,
            pattern,
            escape_char,
        } => not_if(*negated, like(expr, pattern, escape_char.as_ref())?),
        Expr::Value(value) if value.value == Value::Boolean(true) => Condition::TRUE,
        Expr::Value(value) if value.value == Value::Boolean(false) => Condition::FALSE,
        _ => match column(expression) {
            Ok(column) => Condition::Compare {
                column,
                op: Op::Eq,
                value: Constant::untyped("true"),
            },
            Err(_) => {
                return refuse(format!(
                    "the condition {} is not supported",
                    describe(expression)
                ));
            }
        },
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

fn comparison(operator: &BinaryOperator) -> Usable<Op> {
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

fn compare(left: &Expr, op: Op, right: &Expr) -> Usable<Condition> {
    let Some(value) = constant(left) else {
        return Ok(Condition::Compare {
            column: column(left)?,
            op,
            value: constant::read(right)?,
        });
    };
    // Query builders write `1 = 1` for no filter, and `1 = 0` for an empty list.
    let is_equal =
        constant(right).and_then(|other| match (value.text.as_str(), other.text.as_str()) {
            _ if value == other && value.form == Form::Untyped => Some(true),
            ("0", "1") | ("1", "0") => Some(false),
            _ => None,
        });
    Ok(match (op, is_equal) {
        (Op::Eq, Some(true)) | (Op::Ne, Some(false)) => Condition::TRUE,
        (Op::Eq, Some(false)) | (Op::Ne, Some(true)) => Condition::FALSE,
        _ => Condition::Compare {
            column: column(right)?,
            op: op.mirrored(),
            value,
        },
    })
}

fn compare_each(operand: &Expr, op: Op, values: Vec<Constant>) -> Usable<Vec<Condition>> {
    let column = column(operand)?;
    // Each value gets its own copy of the operand.
    if column.name.len().saturating_mul(values.len()) > 16 * MAX_BYTES {
        return refuse("its list of values is too long for so long an expression");
    }
    Ok(values
        .into_iter()
        .map(|value| Condition::Compare {
            column: column.clone(),
            op,
            value,
        })
        .collect())
}

fn not_distinct(left: &Expr, right: &Expr) -> Usable<Condition> {
    let is_mirrored = is_null(left) || constant(left).is_some();
    let (operand, value) = if is_mirrored {
        (right, left)
    } else {
        (left, right)
    };
    let column = column(operand)?;
    Ok(match is_null(value) {
        true => Condition::IsNull { column },
        false => Condition::NotDistinct {
            column,
            value: constant::read(value)?,
        },
    })
}

fn string(expression: &Expr) -> Usable<String> {
    constant::string(expression)
        .ok_or_else(|| format!("the pattern {} is not a literal", describe(expression)))
}

/// Only a prefix, or a pattern with no wildcard, is a range of the column's values.
fn like(operand: &Expr, pattern: &Expr, escape: Option<&Value>) -> Usable<Condition> {
    let (column, text) = (column(operand)?, string(pattern)?);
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
    Ok(Condition::Compare {
        column,
        op: Op::Eq,
        value: Constant::new(prefix, Form::Pattern),
    })
}
