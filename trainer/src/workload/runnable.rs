//! Turns a query of a file into SQL that the server can run.

use anyhow::Result;
use monom_pipeline::workload::file::FileQuery;
use monom_pipeline::workload::{Condition, ConstantForm, Statement, is_number};

use super::column_types::ColumnTypes;

/// Returns the query's SQL: as the user typed it where possible, since that may hold more than a `Statement` can.
pub fn runnable_text(types: &ColumnTypes, entry: &FileQuery) -> Result<String> {
    Ok(match (&entry.sql, &entry.statement) {
        (Some(typed), Ok(statement)) => unquote_numbers(types, statement)?
            .map_or_else(|| typed.clone(), |unquoted| unquoted.to_sql()),
        (None, Ok(statement)) => runnable_sql(types, statement)?,
        (typed, Err(_)) => typed.clone().unwrap_or_default(),
    })
}

pub fn runnable_sql(types: &ColumnTypes, statement: &Statement) -> Result<String> {
    Ok(unquote_numbers(types, statement)?
        .as_ref()
        .unwrap_or(statement)
        .to_sql())
}

/// Unquotes each number that its integer column would reject as a string, as in the `age,<,3.5` of generated workloads.
/// Returns `None` if the statement has no such number.
fn unquote_numbers(types: &ColumnTypes, original: &Statement) -> Result<Option<Statement>> {
    let mut statement = original.clone();
    for test in statement.filter.iter_mut().flat_map(Condition::leaves_mut) {
        if let Condition::Compare { column, value, .. } | Condition::NotDistinct { column, value } =
            test
            && value.form == ConstantForm::Untyped
            && is_number(&value.text)
            && value.text.parse::<i16>().is_err()
        {
            let is_rejected = match types.name(original, column)?.as_deref() {
                Ok("smallint") => true,
                Ok("integer") => value.text.parse::<i32>().is_err(),
                Ok("bigint") => value.text.parse::<i64>().is_err(),
                _ => false,
            };
            if is_rejected {
                value.form = ConstantForm::Number;
            }
        }
    }
    Ok((statement != *original).then_some(statement))
}
