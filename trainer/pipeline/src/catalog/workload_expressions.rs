//! Finds the expressions over a table that a workload's queries filter on.

use std::collections::BTreeMap;

use super::resolve::resolve_columns;
use super::table::Table;
use crate::database::Database;
use crate::error::{Cause, Result};
use crate::workload::{Condition, Statement, lexer, script, sql};

const MAX_EXPRESSIONS: usize = 8;
/// The most distinct spellings that the server is asked to resolve.
const MAX_SPELLINGS: usize = 64;

/// Returns the workload's filter expressions over `table` in canonical form, most used first. A workload may come from
/// a log of anyone's queries, so an expression with a qualified name, which could call a user's function, is skipped.
pub(super) fn workload_expressions(
    database: &dyn Database,
    table: &Table,
    workload: &[String],
) -> Result<Vec<String>> {
    let mut uses = BTreeMap::<String, usize>::new();
    let texts = workload.iter().flat_map(|text| script::statements(text));
    for statement in texts.filter_map(|text| sql::parse(text).ok()) {
        for expression in filter_expressions(&statement, table) {
            *uses.entry(expression.to_owned()).or_default() += 1;
        }
    }
    let mut written: Vec<_> = uses.into_iter().collect();
    written.retain(|(text, _)| !lexer::lexemes(text).any(|lexeme| lexeme.is(".")));
    written.sort_by_key(|&(_, uses)| std::cmp::Reverse(uses));
    let mut expressions = Vec::new();
    for (text, _) in written.into_iter().take(MAX_SPELLINGS) {
        match resolve_columns(database, table.oid, &[text]) {
            Ok(names) => expressions.extend(
                names
                    .into_iter()
                    .find(|name| table.attribute(name).is_err() && !expressions.contains(name)),
            ),
            Err(error) if is_refusal(error.cause) => {}
            Err(error) => return Err(error),
        }
    }
    expressions.truncate(MAX_EXPRESSIONS);
    Ok(expressions)
}

/// Whether an error means only that this expression cannot be learned.
fn is_refusal(cause: Cause) -> bool {
    use Cause::{BadInput, InsufficientPrivilege, Limit, UnknownColumn, Unsupported};
    [
        BadInput,
        Limit,
        InsufficientPrivilege,
        UnknownColumn,
        Unsupported,
    ]
    .contains(&cause)
}

fn filter_expressions<'a>(statement: &'a Statement, table: &Table) -> Vec<&'a str> {
    let refers_to_table = |alias: Option<&String>| {
        statement.tables.iter().any(|written| {
            written.name.eq_ignore_ascii_case(&table.name.name)
                && alias.is_none_or(|alias| *alias == written.alias)
        })
    };
    let columns = statement.filter.iter().flat_map(Condition::columns);
    columns
        .filter(|column| column.is_expression && refers_to_table(column.table.as_ref()))
        .map(|column| column.name.as_str())
        .collect()
}
