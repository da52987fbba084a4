//! The two sides of a comparison: a column or expression, and a literal.

use sqlparser::ast::{
    AccessExpr, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Subscript,
    UnaryOperator, Value,
};
use sqlparser::tokenizer::Token;

use super::dialect::{MAX_DEPTH, Reason, excerpt, refuse, with_parser};
use super::statement::ColumnRef;

/// A name as the server reads it.
pub fn fold(name: &Ident) -> String {
    if name.quote_style.is_some() {
        name.value.clone()
    } else {
        name.value.to_ascii_lowercase()
    }
}

pub fn unnested(mut expression: &Expr) -> &Expr {
    while let Expr::Nested(inner) = expression {
        expression = inner;
    }
    expression
}

/// The expression under any parentheses and casts.
pub fn uncast(mut expression: &Expr) -> &Expr {
    while let Expr::Nested(inner) | Expr::Cast { expr: inner, .. } = expression {
        expression = inner;
    }
    expression
}

pub fn is_null(expression: &Expr) -> bool {
    matches!(uncast(expression), Expr::Value(value) if value.value == Value::Null)
}

/// The text of a literal other than NULL.
pub fn literal(expression: &Expr) -> Option<String> {
    match uncast(expression) {
        Expr::Value(value) => match &value.value {
            Value::Number(digits, _) => Some(digits.clone()),
            Value::Boolean(truth) => Some(truth.to_string()),
            Value::HexStringLiteral(digits) => Some(format!("x{digits}")),
            other => other.clone().into_string(),
        },
        Expr::TypedString(typed) => typed.value.clone().into_string(),
        Expr::Interval(interval) if interval.last_field.is_none() => {
            let unit = interval
                .leading_field
                .as_ref()
                .map(|unit| format!(" {unit}"))
                .unwrap_or_default();
            Some(literal(&interval.value)? + &unit)
        }
        Expr::UnaryOp {
            op: UnaryOperator::Plus,
            expr,
        } => number(expr),
        Expr::UnaryOp {
            op: UnaryOperator::Minus,
            expr,
        } => {
            let digits = number(expr)?;
            Some(
                digits
                    .strip_prefix('-')
                    .map_or_else(|| format!("-{digits}"), str::to_owned),
            )
        }
        _ => None,
    }
}

fn number(expression: &Expr) -> Option<String> {
    literal(expression).filter(|text| text.parse::<f64>().is_ok())
}

/// Reads a column, or an expression over the columns of one table.
pub fn column(expression: &Expr) -> Result<ColumnRef, Reason> {
    let expression = unnested(expression);
    let mut bare = Expr::Value(Value::Null.into());
    let mut names: Vec<(Option<String>, String)> = Vec::new();
    if is_shallow(expression) {
        bare = expression.clone();
    }
    let is_understood = visit_columns(&mut bare, &mut |path| {
        let table = path.len().checked_sub(2).map(|index| fold(&path[index]));
        path.drain(..path.len() - 1);
        path[0].value = fold(&path[0]);
        names.push((table, path[0].value.clone()));
    });
    let (Some(()), Some((_, name))) = (is_understood, names.first()) else {
        return refuse(format!(
            "{} is neither a literal nor made of columns",
            describe(expression)
        ));
    };
    let table = names.iter().find_map(|(table, _)| table.clone());
    if names
        .iter()
        .any(|(other, _)| other.is_some() && *other != table)
    {
        return refuse(format!(
            "{} mixes the columns of several tables",
            describe(expression)
        ));
    }
    let is_expression = !matches!(bare, Expr::Identifier(_));
    Ok(ColumnRef {
        table,
        name: if is_expression {
            bare.to_string()
        } else {
            name.clone()
        },
        is_expression,
    })
}

/// An expression's SQL with `table` in front of each column.
pub fn qualify(expression: &str, table: &str) -> Option<String> {
    let mut parsed = with_parser(expression, |parser| {
        let parsed = parser.parse_expr()?;
        parser.expect_token(&Token::EOF)?;
        Ok(parsed)
    })
    .ok()?;
    visit_columns(&mut parsed, &mut |path| {
        path.insert(0, Ident::with_quote('"', table))
    })?;
    Some(parsed.to_string())
}

/// An expression for a message.
pub fn describe(expression: &Expr) -> String {
    if is_shallow(expression) {
        format!("`{}`", excerpt(expression))
    } else {
        "a long expression".to_owned()
    }
}

/// Copying and printing recurse with large frames, so they are kept from long chains of operators.
fn is_shallow(mut expression: &Expr) -> bool {
    for _ in 0..MAX_DEPTH {
        match expression {
            Expr::BinaryOp { left: inner, .. }
            | Expr::Cast { expr: inner, .. }
            | Expr::Nested(inner) => {
                expression = inner;
            }
            _ => return true,
        }
    }
    false
}

/// Lets `visit` change the dotted name of each column; `None` for a kind of expression unknown here.
fn visit_columns(expression: &mut Expr, visit: &mut dyn FnMut(&mut Vec<Ident>)) -> Option<()> {
    let mut path = match expression {
        Expr::Identifier(name) => vec![name.clone()],
        Expr::CompoundIdentifier(path) if !path.is_empty() => path.clone(),
        other => {
            return arguments(other)?
                .into_iter()
                .try_for_each(|inner| visit_columns(inner, visit));
        }
    };
    visit(&mut path);
    *expression = if path.len() == 1 {
        Expr::Identifier(path.remove(0))
    } else {
        Expr::CompoundIdentifier(path)
    };
    Some(())
}

fn arguments(expression: &mut Expr) -> Option<Vec<&mut Expr>> {
    Some(match expression {
        Expr::Value(value) if matches!(value.value, Value::Placeholder(_)) => return None,
        Expr::Value(_) | Expr::TypedString(_) => Vec::new(),
        Expr::Interval(interval) => vec![&mut interval.value],
        Expr::Nested(expr)
        | Expr::IsNull(expr)
        | Expr::IsNotNull(expr)
        | Expr::UnaryOp { expr, .. }
        | Expr::Cast { expr, .. }
        | Expr::Collate { expr, .. }
        | Expr::Extract { expr, .. }
        | Expr::Ceil { expr, .. }
        | Expr::Floor { expr, .. } => vec![expr],
        Expr::BinaryOp { left, right, .. }
        | Expr::AtTimeZone {
            timestamp: left,
            time_zone: right,
        }
        | Expr::Position {
            expr: left,
            r#in: right,
        } => vec![left, right],
        Expr::Substring {
            expr,
            substring_from,
            substring_for,
            ..
        } => [
            Some(&mut **expr),
            substring_from.as_deref_mut(),
            substring_for.as_deref_mut(),
        ]
        .into_iter()
        .flatten()
        .collect(),
        Expr::Trim {
            expr,
            trim_what,
            trim_characters: None,
            ..
        } => [Some(&mut **expr), trim_what.as_deref_mut()]
            .into_iter()
            .flatten()
            .collect(),
        Expr::Case {
            operand,
            conditions,
            else_result,
            ..
        } => conditions
            .iter_mut()
            .flat_map(|arm| [&mut arm.condition, &mut arm.result])
            .chain(operand.as_deref_mut())
            .chain(else_result.as_deref_mut())
            .collect(),
        Expr::CompoundFieldAccess { root, access_chain } => {
            let indexes = access_chain.iter_mut().map(|access| match access {
                AccessExpr::Subscript(Subscript::Index { index }) => Some(index),
                _ => None,
            });
            indexes.chain([Some(&mut **root)]).collect::<Option<_>>()?
        }
        Expr::Function(call) if call.over.is_none() && call.filter.is_none() => {
            match &mut call.args {
                FunctionArguments::None => Vec::new(),
                FunctionArguments::List(list) if list.clauses.is_empty() => {
                    let values = list.args.iter_mut().map(|argument| match argument {
                        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value),
                        _ => None,
                    });
                    values.collect::<Option<_>>()?
                }
                _ => return None,
            }
        }
        _ => return None,
    })
}
