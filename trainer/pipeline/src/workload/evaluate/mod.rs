//! Has the server evaluate a workload's constants, and rewrites each comparison to use a literal of the column's own
//! type while selecting the same rows.

mod conversion;

use std::cmp::Ordering;
use std::collections::HashMap;

use self::conversion::{
    ColumnType, Conversion, Nearest, TypedValue, is_join_unchanged_by_casts, is_text_type,
    is_widening,
};
use crate::context::Monitor;
use crate::database::{Database, Record};
use crate::error::Result;
use crate::workload::reason::{Usable, excerpt, refuse};
use crate::workload::sql::operand::split_cast;
use crate::workload::sql::type_name::is_same_type;
use crate::workload::statement::{
    ColumnRef, Condition, Constant, ConstantForm, Statement, constant_sql, quote_value,
};

/// The number of constants evaluated by one SELECT.
const BATCH_SIZE: usize = 256;
/// How much longer than its SQL a constant's value may be. This keeps memory proportional to the workload's size.
const MAX_GROWTH_BYTES: usize = 256;

/// Returns the base type (below any domains) of a statement's column, as `format_type` names it.
pub type TypeOf<'a> = dyn Fn(&Statement, &ColumnRef) -> Usable<String> + 'a;

/// A statement whose constants are all `Form::Untyped`, and whose columns have no order-preserving casts.
pub struct EvaluatedStatement {
    pub statement: Statement,
    /// Whether the statement is sure to count the same rows at any time and under any session's settings.
    pub is_immutable: bool,
}

/// A constant that the server must evaluate, with the type of the column that it is compared with.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Request {
    sql: String,
    column: ColumnType,
}

type Results = HashMap<Request, Usable<Nearest>>;

/// Evaluates the constants of all statements in batches. Returns one result for each statement, in order.
pub fn evaluate_constants(
    database: &dyn Database,
    monitor: &dyn Monitor,
    statements: &[&Usable<Statement>],
    type_of: &TypeOf,
) -> Result<Vec<Usable<EvaluatedStatement>>> {
    let report = |done: usize| {
        monitor.progress("reading the workload", done as u64, statements.len() as u64)
    };
    let mut requests = Vec::new();
    for (done, statement) in statements.iter().enumerate() {
        report(done)?;
        let Ok(statement) = statement else { continue };
        for (column, constant) in statement.filter.iter().flat_map(Condition::comparisons) {
            if let Ok((_, column)) = strip_cast(statement, column, type_of) {
                requests.extend(request_for(&column, constant));
            }
        }
    }
    let results = evaluate_requests(database, monitor, requests)?;
    let rewritten = |(done, statement): (usize, &&Usable<Statement>)| {
        report(done)?;
        Ok(statement
            .as_ref()
            .map_err(String::clone)
            .and_then(|statement| rewrite(statement, type_of, &results)))
    };
    statements.iter().enumerate().map(rewritten).collect()
}

/// Returns an operand and its type. If `type_of` does not know the operand, a widening cast on it is stripped first.
fn strip_cast(
    statement: &Statement,
    operand: &ColumnRef,
    type_of: &TypeOf,
) -> Usable<(ColumnRef, ColumnType)> {
    let unknown = match type_of(statement, operand) {
        Ok(name) => return Ok((operand.clone(), ColumnType { name, cast: None })),
        Err(reason) => reason,
    };
    if let Some((inner, cast)) = split_cast(operand)
        && let Ok(name) = type_of(statement, &inner)
        && is_widening(&name, cast)
    {
        let cast = Some(cast);
        return Ok((inner, ColumnType { name, cast }));
    }
    Err(unknown)
}

/// Returns what the server must evaluate for a comparison, or `None` if the constant needs no evaluation.
fn request_for(column: &ColumnType, constant: &Constant) -> Option<Request> {
    let sql = match (&constant.form, column.cast) {
        (form, _) if column.needs_no_evaluation(form) => return None,
        (ConstantForm::Untyped, Some(cast)) => format!("{}::{cast}", quote_value(&constant.text)),
        (ConstantForm::Number | ConstantForm::Expression | ConstantForm::Listed, _) => {
            constant.text.clone()
        }
        _ => return None,
    };
    Some(Request {
        sql,
        column: column.clone(),
    })
}

/// Rewrites a statement with its evaluated constants, and strips the casts that do not affect its result.
fn rewrite(
    original: &Statement,
    type_of: &TypeOf,
    results: &Results,
) -> Usable<EvaluatedStatement> {
    let (mut statement, mut is_immutable) = (original.clone(), true);
    for (left, right) in &mut statement.joins {
        if let Ok((bare_left, left_type)) = strip_cast(original, left, type_of)
            && let Ok((bare_right, right_type)) = strip_cast(original, right, type_of)
            && is_join_unchanged_by_casts(&left_type, &right_type)
        {
            (*left, *right) = (bare_left, bare_right);
        }
    }
    for test in statement.filter.iter_mut().flat_map(Condition::leaves_mut) {
        let Some(operand) = test.column_mut() else {
            continue;
        };
        let column_type;
        (*operand, column_type) = strip_cast(original, operand, type_of)?;
        let Some((column, constant)) = test.comparison() else {
            continue;
        };
        is_immutable &= column_type.is_immutable(constant);
        let nearest = nearest(&column_type, constant, results).map_err(|why| {
            format!(
                "\"{}\" is compared with `{}`: {why}",
                excerpt(&column.name),
                excerpt(&constant_sql(constant))
            )
        })?;
        *test = match &*test {
            Condition::Compare { op, .. } => nearest.compare(column, *op),
            _ => nearest.not_distinct(column),
        };
    }
    Ok(EvaluatedStatement {
        statement,
        is_immutable,
    })
}

/// Returns the value of the column's type that is nearest to `constant`, or why the types do not match.
fn nearest(column: &ColumnType, constant: &Constant, results: &Results) -> Usable<Nearest> {
    let Some(request) = request_for(column, constant) else {
        let fits = match &constant.form {
            ConstantForm::OfType(name) => column.cast.is_none() && is_same_type(name, &column.name),
            ConstantForm::Pattern => is_text_type(&column.name),
            _ => true,
        };
        return match fits {
            true => Ok(Nearest::exactly(constant.text.clone())),
            false => refuse(type_mismatch(column)),
        };
    };
    match results[&request].clone()? {
        // Whether the server would round the constant depends on the rest of the list.
        rounded if rounded.side.is_ne() && constant.form == ConstantForm::Listed => {
            refuse(type_mismatch(column))
        }
        nearest => Ok(nearest),
    }
}

fn type_mismatch(column: &ColumnType) -> String {
    format!("it cannot be taken as a value of type {}", column.name)
}

/// Evaluates each distinct constant in two rounds: first its value and type, and then, where that type differs from the
/// column's, how the value rounds to the column's type.
fn evaluate_requests(
    database: &dyn Database,
    monitor: &dyn Monitor,
    mut requests: Vec<Request>,
) -> Result<Results> {
    let mut results = Results::new();
    requests.retain(|request| {
        results
            .insert(request.clone(), refuse("it has no value"))
            .is_none()
    });
    let typed = |Request { sql, .. }: &Request| {
        format!("{sql}, pg_catalog.format_type(pg_catalog.pg_typeof({sql}), -1)")
    };
    let items: Vec<_> = requests.iter().map(typed).collect();
    let values = select_pairs(database, monitor, &items)?;
    let (mut inexact, mut roundings) = (Vec::new(), Vec::new());
    for (request, value) in requests.into_iter().zip(values) {
        let result = match value.map(|[text, type_name]| TypedValue { text, type_name }) {
            Err(reason) => Err(reason),
            Ok(value) if value.text.len() > request.sql.len() + MAX_GROWTH_BYTES => {
                refuse("its value is too long")
            }
            Ok(value) => match request.column.conversion(&value) {
                Conversion::Same(text) => Ok(Nearest::exactly(text)),
                Conversion::Impossible => refuse(type_mismatch(&request.column)),
                Conversion::Rounded => {
                    roundings.push(rounding_sql(&request.column, &value));
                    inexact.push(request);
                    continue;
                }
            },
        };
        results.insert(request, result);
    }
    let rounded = select_pairs(database, monitor, &roundings)?;
    let to_nearest = |[text, sign]: [String; 2]| {
        let side = match sign.as_str() {
            "<" => Ordering::Less,
            ">" => Ordering::Greater,
            _ => Ordering::Equal,
        };
        Nearest { text, side }
    };
    for (request, pair) in inexact.into_iter().zip(rounded) {
        results.insert(request, pair.map(to_nearest));
    }
    Ok(results)
}

/// Returns two select-list items: the value cast to the column's type, and `<`, `=` or `>` for how that compares with
/// the original by the operator that the query would use.
fn rounding_sql(column: &ColumnType, value: &TypedValue) -> String {
    let exact = format!("{}::{}", quote_value(&value.text), value.type_name);
    let rounded = format!("{exact}::{}", column.name);
    let compared = format!("{rounded}::{}", column.compared_as());
    format!(
        "{rounded}, CASE WHEN {compared} < {exact} THEN '<' WHEN {compared} > {exact} THEN '>' ELSE '=' END"
    )
}

/// Selects `items`, each a pair of expressions, in batches. Returns each item's two values, or the server's error.
fn select_pairs(
    database: &dyn Database,
    monitor: &dyn Monitor,
    items: &[String],
) -> Result<Vec<Usable<[String; 2]>>> {
    let mut pairs = Vec::new();
    let mut pending: Vec<&[String]> = items.chunks(BATCH_SIZE).rev().collect();
    while let Some(batch) = pending.pop() {
        monitor.progress(
            "evaluating the workload's constants",
            pairs.len() as u64,
            items.len() as u64,
        )?;
        match database.attempt(&format!("SELECT {}", batch.join(", ")))? {
            Ok(records) => {
                let record: Record = records.concat();
                pairs.extend(record.chunks(2).map(|pair| match pair {
                    [Some(first), Some(second)] => Ok([first.clone(), second.clone()]),
                    _ => refuse("it is NULL"),
                }));
            }
            Err(message) if batch.len() == 1 => pairs.push(Err(excerpt(&message))),
            // Bisect the batch to find the items that fail.
            Err(_) => pending.extend(batch.chunks(batch.len().div_ceil(2)).rev()),
        }
    }
    Ok(pairs)
}
