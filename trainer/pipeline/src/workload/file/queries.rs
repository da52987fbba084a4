//! Files of queries, one a line, as SQL or in MSCN's form.

use super::{Source, mscn, text};
use crate::error::{Cause, Error, Result};
use crate::workload::{Statement, sql};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// `SELECT COUNT(*) FROM ...;||count`
    Sql,
    /// `tables#joins#predicates#count`
    Mscn,
}

/// One query of a file. Pairs and predictions refer to these by position.
#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    pub line: usize,
    /// The error is why a well-formed SELECT is more than a `Statement` can say.
    pub statement: Result<Statement, String>,
    pub count: Option<u64>,
}

/// Reads either format; the first query decides which.
pub fn read_queries(source: &Source) -> Result<Vec<Entry>> {
    let text = text::decode(source)?;
    let lines = text::data_lines(source, &text, is_title)?;
    let Some(first) = lines.first() else {
        return Err(Error::new(Cause::BadInput, format!("{}: the file holds no queries", source.name)).hint(
            "Write one query a line, as SELECT COUNT(*) FROM ... or as tables#joins#predicates#count.",
        ));
    };
    let is_sql = is_select(split_leading_count(&text::without_cell_marks(first.text)).1);
    let read = |line: &text::Line| match is_sql || !first.text.contains('#') {
        true => read_sql(line),
        false => mscn::read(line.text).map(|(statement, count)| Entry {
            line: line.number,
            statement: Ok(statement),
            count,
        }),
    };
    lines
        .iter()
        .map(|line| read(line).map_err(|cause| source.error(line.number, cause)))
        .collect()
}

/// One line without its ending, or `None` if the format cannot hold the query.
pub fn write_query(statement: &Statement, count: Option<u64>, format: Format) -> Option<String> {
    match (format, count) {
        (Format::Mscn, _) => mscn::write(statement, count),
        (Format::Sql, None) => Some(format!("{};", statement.to_sql())),
        (Format::Sql, Some(count)) => Some(format!("{};||{count}", statement.to_sql())),
    }
}

/// A damaged first query must not pass for a title, so a title has none of a query's marks.
fn is_title(line: &str) -> bool {
    let line = text::without_cell_marks(line).to_ascii_lowercase();
    let has_marks =
        line.matches('#').count() > 1 || line.contains(['*', '<', '>']) || line.contains(" = ");
    let is_query = has_marks || line.contains(",=,") || is_select(split_leading_count(&line).1);
    mscn::is_header(&line) || !is_query
}

fn is_select(text: &str) -> bool {
    let first_word = text
        .split(|each: char| !each.is_alphanumeric() && each != '_')
        .next();
    first_word.is_some_and(|word| word.eq_ignore_ascii_case("select"))
}

/// STATS-CEB writes `count||SELECT ...`.
fn split_leading_count(line: &str) -> (Option<u64>, &str) {
    match line
        .split_once("||")
        .map(|(first, rest)| (text::count(first), rest))
    {
        Some((Some(count), rest)) => (Some(count), rest.trim_start()),
        _ => (None, line),
    }
}

/// Splits off the fields of `...;||a||b`. They hold no quotes, so they are not inside a value.
fn split_trailing_fields(line: &str) -> (&str, Option<&str>) {
    match line.rsplit_once(';') {
        Some((query, fields))
            if fields.trim_start().starts_with("||") && !fields.contains(['\'', '"']) =>
        {
            (query, fields.rsplit("||").next())
        }
        _ => (line, None),
    }
}

fn read_sql(line: &text::Line) -> Result<Entry, String> {
    let text = text::without_cell_marks(line.text);
    let (leading_count, rest) = split_leading_count(&text);
    let (query, last_field) = split_trailing_fields(rest);
    match sql::parse(query) {
        Err(_) if query.contains('\u{a0}') => {
            Err("the line has a no-break space, which is no space in SQL".to_owned())
        }
        Err(cause) if cause.starts_with("syntax error") => Err(cause),
        Err(_) if !is_select(query) => Err("expected one SELECT on each line".to_owned()),
        statement => Ok(Entry {
            line: line.number,
            statement,
            count: leading_count.or(last_field.and_then(text::count)),
        }),
    }
}
