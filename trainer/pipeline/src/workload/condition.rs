//! Reduces the many ways of writing a predicate to the few kinds of `Condition`.

use sqlparser::ast::{BinaryOperator, Expr, UnaryOperator, Value};

use super::dialect::{Reason, refuse};
use super::operand::{column, describe, is_null, literal, uncast, unnested};
use super::statement::{Condition, Op};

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

pub fn read(expression: &Expr) -> Result<Condition, Reason> {
    let expression = unnested(expression);
    let is = |operand: &Expr, value: &str| -> Result<Condition, Reason> {
        Ok(Condition::NotDistinct {
            column: column(operand)?,
            value: value.to_owned(),
        })
    };
    Ok(match expression {
        Expr::BinaryOp {
            op: op @ (BinaryOperator::And | BinaryOperator::Or),
            ..
        } => {
            let parts = terms(expression, op)
                .into_iter()
                .map(read)
                .collect::<Result<_, _>>()?;
            if *op == BinaryOperator::And {
                Condition::And(parts)
            } else {
                Condition::Or(parts)
            }
        }
        Expr::BinaryOp {
            left,
            op: BinaryOperator::PGStartsWith,
            right,
        } => Condition::Prefix {
            column: column(left)?,
            prefix: value(right)?,
        },
        Expr::BinaryOp { left, op, right } => compare(left, comparison(op)?, right)?,
        Expr::UnaryOp {
            op: UnaryOperator::Not,
            expr,
        } => negate(true, read(expr)?),
        Expr::IsNull(operand) | Expr::IsUnknown(operand) => Condition::IsNull {
            column: column(operand)?,
        },
        Expr::IsNotNull(operand) | Expr::IsNotUnknown(operand) => negate(
            true,
            Condition::IsNull {
                column: column(operand)?,
            },
        ),
        Expr::IsTrue(operand) => is(operand, "true")?,
        Expr::IsFalse(operand) => is(operand, "false")?,
        Expr::IsNotTrue(operand) => negate(true, is(operand, "true")?),
        Expr::IsNotFalse(operand) => negate(true, is(operand, "false")?),
        Expr::IsNotDistinctFrom(left, right) => not_distinct(left, right)?,
        Expr::IsDistinctFrom(left, right) => negate(true, not_distinct(left, right)?),
        Expr::Between {
            expr,
            negated,
            low,
            high,
        } => negate(
            *negated,
            Condition::And(vec![
                compare(expr, Op::Ge, low)?,
                compare(expr, Op::Le, high)?,
            ]),
        ),
        Expr::InList {
            expr,
            list,
            negated,
        } => {
            let values = list.iter().map(value).collect::<Result<_, _>>()?;
            negate(*negated, Condition::Or(compare_each(expr, Op::Eq, values)?))
        }
        Expr::AnyOp {
            left,
            compare_op,
            right,
            ..
        } => Condition::Or(compare_each(
            left,
            comparison(compare_op)?,
            elements(right)?,
        )?),
        Expr::AllOp {
            left,
            compare_op,
            right,
        } => Condition::And(compare_each(
            left,
            comparison(compare_op)?,
            elements(right)?,
        )?),
        Expr::Like {
            negated,
            any: false,
            expr,
            pattern,
            escape_char: None,
        } => negate(*negated, like(expr, pattern)?),
        Expr::Value(constant) if constant.value == Value::Boolean(true) => {
            Condition::And(Vec::new())
        }
        Expr::Value(constant) if constant.value == Value::Boolean(false) => {
            Condition::Or(Vec::new())
        }
        _ => match column(expression) {
            Ok(column) => Condition::Compare {
                column,
                op: Op::Eq,
                value: "true".to_owned(),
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

fn negate(negated: bool, condition: Condition) -> Condition {
    if negated {
        Condition::Not(Box::new(condition))
    } else {
        condition
    }
}

fn comparison(operator: &BinaryOperator) -> Result<Op, Reason> {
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

fn value(expression: &Expr) -> Result<String, Reason> {
    match literal(expression) {
        Some(text) => Ok(text),
        None if is_null(expression) => refuse("it compares with NULL"),
        None => refuse(format!(
            "it compares with {}, which is not a literal",
            describe(expression)
        )),
    }
}

fn compare(left: &Expr, op: Op, right: &Expr) -> Result<Condition, Reason> {
    Ok(match literal(left) {
        // Query builders begin with `1 = 1`.
        Some(value) if op == Op::Eq && literal(right).as_ref() == Some(&value) => {
            Condition::And(Vec::new())
        }
        Some(value) => Condition::Compare {
            column: column(right)?,
            op: op.mirrored(),
            value,
        },
        None => Condition::Compare {
            column: column(left)?,
            op,
            value: value(right)?,
        },
    })
}

fn compare_each(operand: &Expr, op: Op, values: Vec<String>) -> Result<Vec<Condition>, Reason> {
    let column = column(operand)?;
    // Each value gets its own copy of the operand.
    if column.name.len().saturating_mul(values.len()) > 16 * super::dialect::MAX_BYTES {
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

fn not_distinct(left: &Expr, right: &Expr) -> Result<Condition, Reason> {
    let (operand, constant) = if is_null(left) || literal(left).is_some() {
        (right, left)
    } else {
        (left, right)
    };
    let column = column(operand)?;
    Ok(if is_null(constant) {
        Condition::IsNull { column }
    } else {
        Condition::NotDistinct {
            column,
            value: value(constant)?,
        }
    })
}

fn like(operand: &Expr, pattern: &Expr) -> Result<Condition, Reason> {
    let (column, text) = (column(operand)?, value(pattern)?);
    let not_a_prefix = || refuse(format!("the pattern {} is not a prefix", describe(pattern)));
    let (mut prefix, mut characters) = (String::new(), text.chars());
    while let Some(character) = characters.next() {
        match character {
            '%' if characters.all(|rest| rest == '%') => {
                return Ok(Condition::Prefix { column, prefix });
            }
            '%' | '_' => return not_a_prefix(),
            '\\' => match characters.next() {
                Some(escaped) => prefix.push(escaped),
                None => return not_a_prefix(),
            },
            plain => prefix.push(plain),
        }
    }
    Ok(Condition::Compare {
        column,
        op: Op::Eq,
        value: prefix,
    })
}

/// The values of `ARRAY[...]` or `'{...}'`.
fn elements(array: &Expr) -> Result<Vec<String>, Reason> {
    if let Expr::Array(array) = uncast(array) {
        return array.elem.iter().map(value).collect();
    }
    split_array(&value(array)?).ok_or_else(|| {
        Reason(format!(
            "{} is not a flat array without NULLs",
            describe(array)
        ))
    })
}

fn split_array(text: &str) -> Option<Vec<String>> {
    let mut rest = text
        .trim_ascii()
        .strip_prefix('{')?
        .strip_suffix('}')?
        .trim_ascii();
    let mut values = Vec::new();
    while !rest.is_empty() {
        let (value, after) = match rest.strip_prefix('"') {
            Some(quoted) => quoted_element(quoted)?,
            None => {
                let (word, after) = rest.split_at(rest.find(',').unwrap_or(rest.len()));
                let word = word.trim_ascii();
                if word.is_empty()
                    || word.eq_ignore_ascii_case("null")
                    || word.contains(['{', '}', '"', '\\'])
                {
                    return None;
                }
                (word.to_owned(), after)
            }
        };
        values.push(value);
        rest = if after.is_empty() {
            after
        } else {
            after.trim_ascii().strip_prefix(',')?.trim_ascii()
        };
    }
    Some(values)
}

/// Reads up to the closing quote, and gives what follows it.
fn quoted_element(text: &str) -> Option<(String, &str)> {
    let (mut value, mut characters) = (String::new(), text.chars());
    loop {
        match characters.next()? {
            '"' => return Some((value, characters.as_str())),
            '\\' => value.push(characters.next()?),
            plain => value.push(plain),
        }
    }
}
