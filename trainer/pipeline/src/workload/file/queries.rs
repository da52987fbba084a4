//! Reads and writes files of queries, in SQL or in MSCN's format.

use super::contents::{FileQuery, QueryFile};
use super::source::InputFile;
use super::table::Layout;
use super::text::{self, Line};
use super::{mscn, sql};
use crate::error::Result;
use crate::workload::statement::Statement;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// `SELECT COUNT(*) FROM ...;||count`
    Sql,
    /// `tables#joins#predicates#count`
    Mscn,
}

/// Reads a query file in either format, or a table with SQL in one column. The format is detected from the first line
/// that is not a title. The result may have no queries.
pub fn read_queries(source: &InputFile) -> Result<QueryFile> {
    let text = text::decode(source)?;
    let lines = text::data_lines(source, &text, is_title)?;
    if lines
        .first()
        .is_some_and(|first| is_mscn(first.text, &text))
    {
        return read_mscn(source, &lines);
    }
    match Layout::of(&text) {
        Some(table) => table.read(source, &text),
        None => sql::read(source, &text, is_title),
    }
}

/// Formats a query as one line with no line ending. Returns `None` if the format cannot represent it.
pub fn write_query(statement: &Statement, count: Option<u64>, format: Format) -> Option<String> {
    match format {
        Format::Mscn => mscn::write(statement, count),
        Format::Sql => Some(sql::write_sql(&statement.to_sql(), count)),
    }
}

fn read_mscn(source: &InputFile, lines: &[Line]) -> Result<QueryFile> {
    let entry = |line: &Line| match mscn::read(line.text) {
        Ok((statement, count)) => Ok(FileQuery {
            line: line.number,
            sql: None,
            statement: Ok(statement),
            count,
        }),
        Err(cause) => Err(source.error(line.number, cause)),
    };
    Ok(QueryFile {
        entries: lines.iter().map(entry).collect::<Result<_>>()?,
        others: Vec::new(),
    })
}

/// Whether a file whose first data line is `line` is in MSCN's format. A malformed line with `#` counts too, unless it
/// may be part of an SQL statement or comment.
fn is_mscn(line: &str, whole_text: &str) -> bool {
    let may_be_sql = || sql::starts_statement(whole_text) || sql::starts_statement(line);
    line.contains('#') && !sql::starts_select(line) && (mscn::read(line).is_ok() || !may_be_sql())
}

/// Whether a line is a title or header. A malformed first query must not be skipped as one, so a line with any of a
/// query's typical characters is not a title.
fn is_title(line: &str) -> bool {
    let line = text::without_cell_marks(line).to_ascii_lowercase();
    let has_marks = line.matches('#').count() > 1
        || line.contains(['*', '<', '>'])
        || line.contains(" = ")
        || line.contains(",=,");
    mscn::is_header(&line) || !(has_marks || sql::starts_select(&line))
}
