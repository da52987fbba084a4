//! Files of queries, as SQL or in MSCN's form.

use super::entry::{Entry, Queries};
use super::source::Source;
use super::text::{self, Line};
use super::{mscn, sql};
use crate::error::{Cause, Error, Result};
use crate::workload::statement::Statement;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// `SELECT COUNT(*) FROM ...;||count`
    Sql,
    /// `tables#joins#predicates#count`
    Mscn,
}

/// Reads either format; the first line that is no title decides which.
pub fn read_queries(source: &Source) -> Result<Queries> {
    let text = text::decode(source)?;
    let lines = text::data_lines(source, &text, is_title)?;
    let queries = match lines.first() {
        Some(first) if is_mscn(first.text, &text) => read_mscn(source, &lines)?,
        _ => sql::read(source, &text, is_title)?,
    };
    if queries.entries.is_empty() {
        let message = format!("{}: the file holds no queries", source.name);
        return Err(Error::new(Cause::BadInput, message)
            .hint("Write each as SELECT COUNT(*) FROM ..., or on a line as tables#joins#predicates#count."));
    }
    Ok(queries)
}

/// One line without its ending, or `None` if the format cannot hold the query.
pub fn write_query(statement: &Statement, count: Option<u64>, format: Format) -> Option<String> {
    match format {
        Format::Mscn => mscn::write(statement, count),
        Format::Sql => Some(sql::write_sql(&statement.to_sql(), count)),
    }
}

fn read_mscn(source: &Source, lines: &[Line]) -> Result<Queries> {
    let entry = |line: &Line| match mscn::read(line.text) {
        Ok((statement, count)) => Ok(Entry {
            line: line.number,
            sql: None,
            statement: Ok(statement),
            count,
        }),
        Err(cause) => Err(source.error(line.number, cause)),
    };
    Ok(Queries {
        entries: lines.iter().map(entry).collect::<Result<_>>()?,
        others: Vec::new(),
    })
}

/// A damaged line of that format counts too, unless it may be part of a statement or a comment.
fn is_mscn(line: &str, whole_text: &str) -> bool {
    let may_be_sql = || sql::starts_statement(whole_text) || sql::starts_statement(line);
    line.contains('#') && !sql::starts_select(line) && (mscn::read(line).is_ok() || !may_be_sql())
}

/// A damaged first query must not pass for a title, so a title has none of a query's marks.
fn is_title(line: &str) -> bool {
    let line = text::without_cell_marks(line).to_ascii_lowercase();
    let has_marks = line.matches('#').count() > 1
        || line.contains(['*', '<', '>'])
        || line.contains(" = ")
        || line.contains(",=,");
    mscn::is_header(&line) || !(has_marks || sql::starts_select(&line))
}
