//! Parses the side of a comparison that reads no table.
//!
//! Training runs as the table's owner, on text that may come from any model's file. So no user text is sent to the
//! server: an expression is rebuilt here from quoted literals and the names allowed below and in `type_name`.

use sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Interval,
    UnaryOperator, Value,
};

use super::dialect::{MAX_DEPTH, fold_case, unnested};
use super::operand::describe;
use super::type_name::TypeName;
use crate::workload::reason::{Usable, refuse};
use crate::workload::statement::{Constant, ConstantForm, constant_sql, quote_value};

/// The functions allowed in a constant. STABLE is not enough: such a function may read tables or exhaust memory.
const ALLOWED_FUNCTIONS: &str = "abs age btrim concat date date_bin date_part date_trunc lower \
    ltrim make_date make_interval make_time make_timestamp make_timestamptz md5 mod now power round \
    rtrim sqrt statement_timestamp timezone to_date to_timestamp transaction_timestamp trunc upper";
/// The allowed functions that are part of SQL's grammar, and so have no schema.
const KEYWORD_FUNCTIONS: &str = "coalesce current_date current_time current_timestamp greatest least \
    localtime localtimestamp nullif";
/// The allowed operators. `^` is excluded because sqlparser, unlike the server, binds it more tightly than a sign.
const ALLOWED_OPERATORS: [&str; 6] = ["+", "-", "*", "/", "%", "||"];
/// An integer with at most this many digits is exact in every numeric type, including `real`.
const EXACT_DIGITS: usize = 7;

/// Converts a literal, or an allowed expression of literals. Returns `None` for anything else, including NULL.
pub fn constant(expression: &Expr) -> Option<Constant> {
    nested_constant(expression, MAX_DEPTH)
}

/// Like [`constant`], but fails with the reason.
pub fn read(expression: &Expr) -> Usable<Constant> {
    match constant(expression) {
        Some(constant) => Ok(constant),
        None if is_null(expression) => refuse("it compares with NULL"),
        None => refuse(format!(
            "it compares with {}, which is not a literal or a plain built-in expression of literals",
            describe(expression)
        )),
    }
}

pub fn is_null(mut expression: &Expr) -> bool {
    while let Expr::Nested(inner) | Expr::Cast { expr: inner, .. } = expression {
        expression = inner;
    }
    matches!(expression, Expr::Value(value) if value.value == Value::Null)
}

/// Returns the value of a string literal, allowing concatenation and casts to text, as in a LIKE pattern.
pub fn string_value(expression: &Expr) -> Option<String> {
    nested_string(expression, MAX_DEPTH)
}

fn nested_string(expression: &Expr, depth: usize) -> Option<String> {
    let depth = depth.checked_sub(1)?;
    match unnested(expression) {
        Expr::Value(value) => value.value.clone().into_string(),
        Expr::Cast {
            expr, data_type, ..
        } => {
            let name = TypeName::read(data_type)?.bare_built_in()?;
            nested_string(expr, depth).filter(|_| ["text", "character varying"].contains(&name))
        }
        Expr::BinaryOp {
            left,
            op: BinaryOperator::StringConcat,
            right,
        } => Some(nested_string(left, depth)? + &nested_string(right, depth)?),
        _ => None,
    }
}

/// Converts `expression` with `casts` applied in order. A type that is not built in must be a string's only cast.
pub fn cast(expression: &Expr, casts: &[TypeName], depth: usize) -> Option<Constant> {
    match casts {
        [] => nested_constant(expression, depth),
        [name @ (TypeName::Other(_) | TypeName::Array(_))] => Some(Constant::new(
            string_value(expression)?,
            ConstantForm::OfType(name.to_sql()),
        )),
        _ => {
            let mut sql = argument_sql(expression, depth)?;
            if !sql.starts_with(['\'', '(']) {
                sql = format!("({sql})");
            }
            for name in casts {
                if !matches!(name, TypeName::BuiltIn { .. }) {
                    return None;
                }
                sql += &format!("::{}", name.to_sql());
            }
            Some(Constant::new(sql, ConstantForm::Expression))
        }
    }
}

/// Implements [`constant`]. Throughout this file, `depth` is the remaining recursion budget.
fn nested_constant(expression: &Expr, depth: usize) -> Option<Constant> {
    let depth = depth.checked_sub(1)?;
    let part = |expression: &Expr| argument_sql(expression, depth);
    let sql = match unnested(expression) {
        Expr::Value(value) => return literal(&value.value),
        Expr::Cast {
            expr,
            data_type,
            format: None,
            ..
        } => {
            return cast(expr, &[TypeName::read(data_type)?], depth);
        }
        Expr::TypedString(typed) => {
            // Unlike a cast, `char 'ab'` implies no length.
            let name = TypeName::read(&typed.data_type)
                .filter(|name| !matches!(name.bare_built_in(), Some("character" | "bit")))?;
            return cast(&Expr::Value(typed.value.clone()), &[name], depth);
        }
        Expr::UnaryOp {
            op: op @ (UnaryOperator::Plus | UnaryOperator::Minus),
            expr,
        } => match (unnested(expr), op) {
            (Expr::Value(value), _) if let Value::Number(digits, _) = &value.value => {
                return number(if *op == UnaryOperator::Minus { "-" } else { "" }, digits);
            }
            _ => format!("({op} {})", part(expr)?),
        },
        Expr::BinaryOp { left, op, right } => {
            let symbol = ALLOWED_OPERATORS
                .into_iter()
                .find(|symbol| *symbol == op.to_string())?;
            format!("({} {symbol} {})", part(left)?, part(right)?)
        }
        Expr::AtTimeZone {
            timestamp,
            time_zone,
        } => {
            format!("({} AT TIME ZONE {})", part(timestamp)?, part(time_zone)?)
        }
        Expr::Interval(interval) => interval_sql(interval)?,
        Expr::Function(call) => call_sql(call, depth)?,
        _ => return None,
    };
    Some(Constant::new(sql, ConstantForm::Expression))
}

/// Returns a constant's SQL for use inside a larger expression, where a number must keep its own type.
pub fn argument_sql(expression: &Expr, depth: usize) -> Option<String> {
    let constant = nested_constant(expression, depth)?;
    match (&constant.form, unnested(expression)) {
        (ConstantForm::OfType(_), _) => None,
        (ConstantForm::Expression, _) => Some(constant.text),
        (_, Expr::Value(value)) => match value.value {
            Value::Number(..) | Value::Boolean(_) => Some(constant.text),
            Value::HexStringLiteral(_) => None,
            _ => Some(constant_sql(&constant)),
        },
        _ => Some(format!("({})", constant.text)),
    }
}

fn literal(value: &Value) -> Option<Constant> {
    match value {
        Value::Number(digits, _) => number("", digits),
        Value::Boolean(truth) => Some(Constant::untyped(truth.to_string())),
        Value::HexStringLiteral(digits) => Some(Constant::untyped(format!("x{digits}"))),
        other => other.clone().into_string().map(Constant::untyped),
    }
}

/// Converts a numeric literal. A small integer is the same in every numeric type, so it needs no evaluation.
fn number(sign: &str, digits: &str) -> Option<Constant> {
    let text = format!("{sign}{}", digits.replace('_', ""));
    let is_small = digits.len() <= EXACT_DIGITS && text.parse::<i32>().is_ok();
    let form = if is_small {
        ConstantForm::Untyped
    } else {
        ConstantForm::Number
    };
    is_number(&text).then(|| Constant::new(text, form))
}

/// Whether SQL reads the text as a number without quotes.
pub fn is_number(text: &str) -> bool {
    text.parse::<f64>().is_ok() && text.bytes().all(|byte| b"0123456789.eE+-".contains(&byte))
}

/// Rebuilds an INTERVAL literal. Returns `None` if it has a precision or a non-standard field.
fn interval_sql(interval: &Interval) -> Option<String> {
    let fields = [&interval.leading_field, &interval.last_field]
        .into_iter()
        .flatten();
    let fields: Vec<String> = fields.map(ToString::to_string).collect();
    let is_field = |field: &String| {
        ["YEAR", "MONTH", "DAY", "HOUR", "MINUTE", "SECOND"].contains(&field.as_str())
    };
    let has_precision = interval
        .leading_precision
        .or(interval.fractional_seconds_precision)
        .is_some();
    let Expr::Value(value) = &*interval.value else {
        return None;
    };
    let text = quote_value(&literal(&value.value)?.text);
    let sql = format!("INTERVAL {text} {}", fields.join(" TO "));
    (!has_precision && fields.iter().all(is_field)).then(|| format!("({})", sql.trim_end()))
}

/// Rebuilds a call of an allowed function, qualified by `pg_catalog` so that the search path cannot redirect it.
fn call_sql(call: &Function, depth: usize) -> Option<String> {
    let is_plain = call.filter.is_none() && call.over.is_none() && call.within_group.is_empty();
    let name = match &call.name.0[..] {
        [name] if is_plain => fold_case(name.as_ident()?),
        [schema, name] if is_plain && fold_case(schema.as_ident()?) == "pg_catalog" => {
            fold_case(name.as_ident()?)
        }
        _ => return None,
    };
    let is_in = |list: &str| list.split(' ').any(|known| known == name);
    let schema = match (is_in(ALLOWED_FUNCTIONS), is_in(KEYWORD_FUNCTIONS)) {
        (true, _) => "pg_catalog.",
        (_, true) => "",
        _ => return None,
    };
    let arguments = match &call.args {
        FunctionArguments::None => return Some(format!("{schema}{name}")),
        FunctionArguments::List(list) if list.clauses.is_empty() => &list.args,
        _ => return None,
    };
    let arguments = arguments.iter().map(|argument| match argument {
        FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => argument_sql(value, depth),
        _ => None,
    });
    Some(format!(
        "{schema}{name}({})",
        arguments.collect::<Option<Vec<_>>>()?.join(", ")
    ))
}
