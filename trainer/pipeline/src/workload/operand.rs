//! The side of a comparison that reads a table: a column, or an expression over its columns.

use sqlparser::ast::{
    AccessExpr, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Subscript, Value,
};

use super::dialect::{MAX_DEPTH, fold, parse_expression, unnested};
use super::lexer::{self, Kind};
use super::reason::{Usable, excerpt, refuse};
use super::statement::ColumnRef;
use super::type_name::TypeName;

/// The server prints a pair of brackets around each operator, which doubles the depth.
const DEEPEST: usize = 2 * MAX_DEPTH;

/// Reads a column, or an expression over the columns of one table.
pub(super) fn column(expression: &Expr) -> Usable<ColumnRef> {
    let expression = unnested(expression);
    let because = |why: &str| format!("{} {why}", describe(expression));
    let no_column = || because("is neither a literal nor made of columns");
    let mut bare = is_shallow(expression)
        .then(|| expression.clone())
        .ok_or_else(no_column)?;
    let (mut tables, mut has_column) = (Vec::new(), false);
    let is_understood = visit_columns(&mut bare, 0, &mut |path| {
        tables.extend(path.iter().rev().nth(1).map(fold));
        path.drain(..path.len() - 1);
        path[0].value = fold(&path[0]);
        has_column = true;
    });
    is_understood
        .filter(|()| has_column)
        .ok_or_else(no_column)?;
    tables.dedup();
    if tables.len() > 1 {
        return refuse(because("mixes the columns of several tables"));
    }
    let table = tables.pop();
    Ok(match bare {
        Expr::Identifier(name) => ColumnRef {
            table,
            name: name.value,
            is_expression: false,
        },
        _ => {
            let name = faithful_sql(&bare).ok_or_else(|| because("is not supported"))?;
            ColumnRef {
                table,
                name,
                is_expression: true,
            }
        }
    })
}

/// sqlparser prints some quotes and signs so that they read back as something else.
fn faithful_sql(expression: &Expr) -> Option<String> {
    Some(expression.to_string()).filter(|sql| parse_expression(sql).as_ref() == Ok(expression))
}

/// An expression's SQL with `table` in front of each column.
pub(super) fn qualify(expression: &str, table: &str) -> Option<String> {
    let mut parsed = parse_expression(expression).ok()?;
    visit_columns(&mut parsed, 0, &mut |path| {
        path.insert(0, Ident::with_quote('"', table))
    })?;
    faithful_sql(&parsed)
}

/// What is cast and the name of the type, if the operand is a cast to a built-in type with no length.
pub(super) fn split_cast(operand: &ColumnRef) -> Option<(ColumnRef, &'static str)> {
    let parsed = operand
        .is_expression
        .then(|| parse_expression(&operand.name))?
        .ok()?;
    let Expr::Cast {
        expr, data_type, ..
    } = unnested(&parsed)
    else {
        return None;
    };
    let inner = ColumnRef {
        table: operand.table.clone(),
        ..column(expr).ok()?
    };
    Some((inner, TypeName::read(data_type)?.bare_built_in()?))
}

/// A text that is the same for an expression as people write it and as the server prints it: without
/// regard to case, needless brackets, and casts to text of strings and of the columns that `is_text` picks.
pub fn outward_form(expression: &str, is_text: &dyn Fn(&str) -> bool) -> Option<String> {
    let mut parsed = parse_expression(expression).ok()?;
    visit_columns(&mut parsed, 0, &mut |_| {})?;
    normalise(&mut parsed, is_text);
    let sql = parsed.to_string();
    let words = lexer::lexemes(&sql).map(|lexeme| match lexeme.kind {
        Kind::String => lexeme.text.to_owned(),
        _ => lexeme.text.trim_matches('"').to_lowercase(),
    });
    Some(words.collect::<Vec<_>>().join(" "))
}

/// Leaves one pair of brackets around each part, so that the text shows how it is grouped.
fn normalise(expression: &mut Expr, is_text: &dyn Fn(&str) -> bool) {
    let is_textual = |operand: &Expr| match unnested(operand) {
        Expr::Identifier(name) => is_text(&fold(name)),
        Expr::Value(value) => value.value.clone().into_string().is_some(),
        _ => false,
    };
    let mut part = std::mem::replace(expression, Expr::value(Value::Null));
    loop {
        part = match part {
            Expr::Nested(inner) => *inner,
            Expr::Cast {
                expr, data_type, ..
            } if is_textual(&expr) && data_type.to_string().eq_ignore_ascii_case("text") => *expr,
            _ => break,
        };
    }
    for argument in arguments(&mut part).unwrap_or_default() {
        normalise(argument, is_text);
    }
    *expression = Expr::Nested(Box::new(part));
}

/// An expression for a message.
pub(super) fn describe(expression: &Expr) -> String {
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

/// Lets `visit` change the dotted name of each column; `None` for a kind of expression unknown here,
/// and for one that is too deep.
fn visit_columns(
    expression: &mut Expr,
    depth: usize,
    visit: &mut dyn FnMut(&mut Vec<Ident>),
) -> Option<()> {
    let mut path = match expression {
        _ if depth > DEEPEST => return None,
        Expr::Identifier(name) => vec![name.clone()],
        Expr::CompoundIdentifier(path) if !path.is_empty() => path.clone(),
        other => {
            return arguments(other)?
                .into_iter()
                .try_for_each(|inner| visit_columns(inner, depth + 1, visit));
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

/// The expressions right beneath this one.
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
