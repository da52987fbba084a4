//! Has the server evaluate a workload's constants, and restates each comparison with a plain value
//! of the column's own type, so that it selects the same rows.

use std::cmp::Ordering;
use std::collections::HashMap;

use super::conversion::{
    ColumnType, Conversion, Evaluated, Nearest, is_text, is_widening, joins_alike,
};
use super::operand::split_cast;
use super::reason::{Usable, excerpt, refuse};
use super::statement::{ColumnRef, Condition, Constant, Form, Statement};
use super::type_name::is_same_type;
use super::write::{constant_sql, quote_value};
use crate::context::Monitor;
use crate::database::{Database, Record};
use crate::error::Result;

/// Constants that one statement asks the server for.
const BATCH: usize = 256;
/// How much longer than its SQL a value may be, which keeps the memory in step with the workload.
const GROWTH_BYTES: usize = 256;

/// The type beneath any domains of a statement's column, as `format_type` names it.
pub type TypeOf<'a> = dyn Fn(&Statement, &ColumnRef) -> Usable<String> + 'a;

/// A statement in which every constant is untyped, and no column has a cast that changes nothing.
pub struct Plain {
    pub statement: Statement,
    /// Whether it is sure to count the same rows at any time and under any session's settings.
    pub is_fixed: bool,
}

/// A constant that needs the server, with what it is compared with.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Question {
    sql: String,
    column: ColumnType,
}

type Answers = HashMap<Question, Usable<Nearest>>;

/// Gives a result for each statement, in order.
pub fn plain_statements(
    database: &dyn Database,
    monitor: &dyn Monitor,
    statements: &[&Usable<Statement>],
    type_of: &TypeOf,
) -> Result<Vec<Usable<Plain>>> {
    let report = |done: usize| {
        monitor.progress("reading the workload", done as u64, statements.len() as u64)
    };
    let mut questions = Vec::new();
    for (done, statement) in statements.iter().enumerate() {
        report(done)?;
        let Ok(statement) = statement else { continue };
        for (column, constant) in statement.filter.iter().flat_map(Condition::comparisons) {
            if let Ok((_, column)) = uncast(statement, column, type_of) {
                questions.extend(question(&column, constant));
            }
        }
    }
    let answers = answer(database, monitor, questions)?;
    let restated = |(done, statement): (usize, &&Usable<Statement>)| {
        report(done)?;
        Ok(statement
            .as_ref()
            .map_err(String::clone)
            .and_then(|statement| restate(statement, type_of, &answers)))
    };
    statements.iter().enumerate().map(restated).collect()
}

/// The operand as it stands if its type is known, and else without a cast that keeps its order.
fn uncast(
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
        return Ok((
            inner,
            ColumnType {
                name,
                cast: Some(cast),
            },
        ));
    }
    Err(unknown)
}

fn question(column: &ColumnType, constant: &Constant) -> Option<Question> {
    let sql = match (&constant.form, column.cast) {
        (form, _) if column.takes_literal(form) => return None,
        (Form::Untyped, Some(cast)) => format!("{}::{cast}", quote_value(&constant.text)),
        (Form::Number | Form::Expression | Form::Listed, _) => constant.text.clone(),
        _ => return None,
    };
    Some(Question {
        sql,
        column: column.clone(),
    })
}

fn restate(written: &Statement, type_of: &TypeOf, answers: &Answers) -> Usable<Plain> {
    let (mut statement, mut is_fixed) = (written.clone(), true);
    for (left, right) in &mut statement.joins {
        if let Ok((bare_left, left_type)) = uncast(written, left, type_of)
            && let Ok((bare_right, right_type)) = uncast(written, right, type_of)
            && joins_alike(&left_type, &right_type)
        {
            (*left, *right) = (bare_left, bare_right);
        }
    }
    for test in statement.filter.iter_mut().flat_map(Condition::tests_mut) {
        let Some(operand) = test.column_mut() else {
            continue;
        };
        let column_type;
        (*operand, column_type) = uncast(written, operand, type_of)?;
        let Some((column, constant)) = test.comparison() else {
            continue;
        };
        is_fixed &= column_type.is_fixed(constant);
        let nearest = nearest(&column_type, constant, answers).map_err(|why| {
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
    Ok(Plain {
        statement,
        is_fixed,
    })
}

fn nearest(column: &ColumnType, constant: &Constant, answers: &Answers) -> Usable<Nearest> {
    let Some(question) = question(column, constant) else {
        let fits = match &constant.form {
            Form::OfType(name) => column.cast.is_none() && is_same_type(name, &column.name),
            Form::Pattern => is_text(&column.name),
            _ => true,
        };
        return match fits {
            true => Ok(Nearest::exactly(constant.text.clone())),
            false => refuse(other_type(column)),
        };
    };
    match answers[&question].clone()? {
        // Whether the server would round it depends on the rest of the list.
        rounded if rounded.side.is_ne() && constant.form == Form::Listed => {
            refuse(other_type(column))
        }
        nearest => Ok(nearest),
    }
}

fn other_type(column: &ColumnType) -> String {
    format!("it cannot be taken as a value of type {}", column.name)
}

/// Asks first for each constant's value and type, and then how those of another type round.
fn answer(
    database: &dyn Database,
    monitor: &dyn Monitor,
    mut questions: Vec<Question>,
) -> Result<Answers> {
    let mut answers = Answers::new();
    questions.retain(|question| {
        answers
            .insert(question.clone(), refuse("it has no value"))
            .is_none()
    });
    let typed = |Question { sql, .. }: &Question| {
        format!("{sql}, pg_catalog.format_type(pg_catalog.pg_typeof({sql}), -1)")
    };
    let values = select_pairs(
        database,
        monitor,
        &questions.iter().map(typed).collect::<Vec<_>>(),
    )?;
    let (mut inexact, mut roundings) = (Vec::new(), Vec::new());
    for (question, value) in questions.into_iter().zip(values) {
        let answer = match value.map(|[text, type_name]| Evaluated { text, type_name }) {
            Err(reason) => Err(reason),
            Ok(value) if value.text.len() > question.sql.len() + GROWTH_BYTES => {
                refuse("its value is too long")
            }
            Ok(value) => match question.column.conversion(&value) {
                Conversion::Same(text) => Ok(Nearest::exactly(text)),
                Conversion::Impossible => refuse(other_type(&question.column)),
                Conversion::Rounded => {
                    roundings.push(rounding_sql(&question.column, &value));
                    inexact.push(question);
                    continue;
                }
            },
        };
        answers.insert(question, answer);
    }
    for (question, rounded) in inexact
        .into_iter()
        .zip(select_pairs(database, monitor, &roundings)?)
    {
        let side = |sign: &str| match sign {
            "<" => Ordering::Less,
            ">" => Ordering::Greater,
            _ => Ordering::Equal,
        };
        answers.insert(
            question,
            rounded.map(|[text, sign]| Nearest {
                text,
                side: side(&sign),
            }),
        );
    }
    Ok(answers)
}

/// The value in the column's type, and how that compares with it by the operator that the query would use.
fn rounding_sql(column: &ColumnType, value: &Evaluated) -> String {
    let exact = format!("{}::{}", quote_value(&value.text), value.type_name);
    let rounded = format!("{exact}::{}", column.name);
    let compared = format!("{rounded}::{}", column.compared_as());
    format!(
        "{rounded}, CASE WHEN {compared} < {exact} THEN '<' WHEN {compared} > {exact} THEN '>' ELSE '=' END"
    )
}

/// The two values that each item selects, or why the server refuses it.
fn select_pairs(
    database: &dyn Database,
    monitor: &dyn Monitor,
    items: &[String],
) -> Result<Vec<Usable<[String; 2]>>> {
    let mut pairs = Vec::new();
    let mut pending: Vec<&[String]> = items.chunks(BATCH).rev().collect();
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
            // Halving finds the items at fault.
            Err(_) => pending.extend(batch.chunks(batch.len().div_ceil(2)).rev()),
        }
    }
    Ok(pairs)
}
