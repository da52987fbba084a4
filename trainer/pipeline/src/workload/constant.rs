//! The side of a comparison that reads no table.
//!
//! Training runs as the table's owner, on text that may come from any model's file. So no text of
//! the user's goes to the server: an expression is written anew here, from quoted literals and the
//! names listed below and in `type_name`.

use sqlparser::ast::{
    BinaryOperator, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArguments, Interval,
    UnaryOperator, Value,
};

use super::dialect::{MAX_DEPTH, fold, unnested};
use super::operand::describe;
use super::reason::{Usable, refuse};
use super::statement::{Constant, Form};
use super::type_name::TypeName;
use super::write::{constant_sql, quote_value};

/// Being stable is not enough: some stable functions read tables or settings, and some fill the memory.
const FUNCTIONS: &str = "abs age btrim concat date date_bin date_part date_trunc lower \
    ltrim make_date make_interval make_time make_timestamp make_timestamptz md5 mod now power round \
    rtrim sqrt statement_timestamp timezone to_date to_timestamp transaction_timestamp trunc upper";
/// These are part of the grammar, and so in no schema.
const KEYWORD_FUNCTIONS: &str = "coalesce current_date current_time current_timestamp greatest least \
    localtime localtimestamp nullif";
/// Not `^`, which sqlparser binds more tightly than a sign, unlike the server.
const OPERATORS: [&str; 6] = ["+", "-", "*", "/", "%", "||"];
/// A whole number of this many digits is exact in every type of number.
const EXACT_DIGITS: usize = 7;

/// `None` for NULL, and for anything but a harmless constant.
pub fn constant(expression: &Expr) -> Option<Constant> {
    nested_constant(expression, MAX_DEPTH)
}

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

/// The text of strings that are at most joined and cast to text, as a pattern of LIKE is.
pub fn string(expression: &Expr) -> Option<String> {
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

/// The value of `expression` after each of the casts.
pub fn cast(expression: &Expr, casts: &[TypeName]) -> Option<Constant> {
    nested_cast(expression, casts, MAX_DEPTH)
}

fn nested_cast(expression: &Expr, casts: &[TypeName], depth: usize) -> Option<Constant> {
    match casts {
        [] => nested_constant(expression, depth),
        [name @ (TypeName::Other(_) | TypeName::Array(_))] => Some(Constant::new(
            string(expression)?,
            Form::OfType(name.to_sql()),
        )),
        _ => {
            let mut sql = argument_sql(expression, depth)?;
            if !sql.starts_with(['\'', '(']) {
                sql = format!("({sql})");
            }
            for name in casts {
                sql += &matches!(name, TypeName::BuiltIn { .. })
                    .then(|| format!("::{}", name.to_sql()))?;
            }
            Some(Constant::new(sql, Form::Expression))
        }
    }
}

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
            return nested_cast(expr, &[TypeName::read(data_type)?], depth);
        }
        Expr::TypedString(typed) => {
            // Unlike a cast, `char 'ab'` implies no length.
            let name = TypeName::read(&typed.data_type)
                .filter(|name| !matches!(name.bare_built_in(), Some("character" | "bit")))?;
            return nested_cast(&Expr::Value(typed.value.clone()), &[name], depth);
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
            let symbol = OPERATORS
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
    Some(Constant::new(sql, Form::Expression))
}

/// A constant as part of a larger one, where a number must keep its own type.
pub fn typed_sql(expression: &Expr) -> Option<String> {
    argument_sql(expression, MAX_DEPTH)
}

fn argument_sql(expression: &Expr, depth: usize) -> Option<String> {
    let constant = nested_constant(expression, depth)?;
    match (&constant.form, unnested(expression)) {
        (Form::OfType(_), _) => None,
        (Form::Expression, _) => Some(constant.text),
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

fn number(sign: &str, digits: &str) -> Option<Constant> {
    let text = format!("{sign}{}", digits.replace('_', ""));
    let is_small = digits.len() <= EXACT_DIGITS && text.parse::<i32>().is_ok();
    is_number(&text).then(|| {
        Constant::new(
            text,
            if is_small {
                Form::Untyped
            } else {
                Form::Number
            },
        )
    })
}

/// Whether SQL reads the text as a number without quotes.
pub fn is_number(text: &str) -> bool {
    text.parse::<f64>().is_ok() && text.bytes().all(|byte| b"0123456789.eE+-".contains(&byte))
}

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

fn call_sql(call: &Function, depth: usize) -> Option<String> {
    let is_plain = call.filter.is_none() && call.over.is_none() && call.within_group.is_empty();
    let name = match &call.name.0[..] {
        [name] if is_plain => fold(name.as_ident()?),
        [schema, name] if is_plain && fold(schema.as_ident()?) == "pg_catalog" => {
            fold(name.as_ident()?)
        }
        _ => return None,
    };
    let is_in = |list: &str| list.split(' ').any(|known| known == name);
    let schema = match (is_in(FUNCTIONS), is_in(KEYWORD_FUNCTIONS)) {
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
