//! Reads a CSV file with a column of SQL, a column of counts and perhaps others, as a data frame saves it.

use super::cells::{self, DELIMITERS, Row};
use super::contents::QueryFile;
use super::source::{InputFile, MAX_LINES};
use super::sql;
use super::text::{self, MAX_TITLE_LINES};
use crate::error::Result;
use crate::workload::reason::excerpt;

/// Words in the heading of a column of true counts: first those that say so, and then those that suggest it.
const COUNT_WORDS: [&[&str]; 2] = [
    &["true", "truth", "actual", "label"],
    &["count", "card", "cardinality", "rows"],
];
const ESTIMATE_WORDS: [&str; 9] = [
    "est",
    "estimate",
    "estimated",
    "pred",
    "predicted",
    "prediction",
    "pg",
    "postgres",
    "plan",
];
const SQL_WORDS: [&str; 3] = ["sql", "query", "statement"];

/// Where a table's data starts, and which column has the SQL.
pub struct Layout {
    delimiter: u8,
    headings: Option<Vec<String>>,
    first: Row,
    sql_column: usize,
}

impl Layout {
    /// Returns the layout if the text is such a table. A line of SQL has commas and semicolons of its own, so a query in
    /// the first cell counts only if it is quoted, has a header above it, or is followed by a tab.
    pub fn of(text: &str) -> Option<Self> {
        DELIMITERS.into_iter().find_map(|delimiter| {
            let mut above = None;
            for row in data_rows(text, delimiter).take(MAX_TITLE_LINES + 1) {
                let Some(sql_column) = row.cells.iter().position(|cell| sql::starts_query(cell))
                else {
                    above = Some(row.cells)
                        .filter(|cells| !cells.iter().any(|cell| sql::starts_statement(cell)));
                    continue;
                };
                let is_header = |cells: &Vec<String>| {
                    cells.len() == row.cells.len() && has_word(&cells[sql_column], &SQL_WORDS)
                };
                let headings = above.filter(is_header);
                let is_quoted = text.lines().nth(row.line - 1)?.starts_with('"');
                let is_delimited =
                    sql_column > 0 || is_quoted || headings.is_some() || delimiter == b'\t';
                let has_number = row.cells.iter().any(|cell| text::count(cell).is_some());
                let has_header = headings.is_some() && row.cells.len() > 1;
                return (is_delimited && (has_number || has_header)).then_some(Self {
                    delimiter,
                    headings,
                    first: row,
                    sql_column,
                });
            }
            None
        })
    }

    /// Returns the column of counts: the one whose heading says so or, without a header, the one with a whole number.
    fn count_column(&self, source: &InputFile) -> Result<Option<usize>> {
        let columns = |is_count: &dyn Fn(usize) -> bool| {
            let others = (0..self.first.cells.len()).filter(|&column| column != self.sql_column);
            Vec::from_iter(others.filter(|&column| is_count(column)))
        };
        let mut candidates = match &self.headings {
            None => columns(&|column| text::count(&self.first.cells[column]).is_some()),
            Some(headings) => {
                let named = |words: &[&str]| {
                    columns(&|column| {
                        has_word(&headings[column], words)
                            && !has_word(&headings[column], &ESTIMATE_WORDS)
                    })
                };
                COUNT_WORDS
                    .into_iter()
                    .map(named)
                    .find(|found| !found.is_empty())
                    .unwrap_or_default()
            }
        };
        if candidates.len() > 1 {
            return Err(source
                .error(
                    self.first.line,
                    "more than one column may hold the query's count",
                )
                .hint("Give the file a header in which only that column is named count."));
        }
        Ok(candidates.pop())
    }

    /// Whether the row has cells that may be the rest of its SQL: more than the header, or any but numbers after the SQL.
    fn is_cut_short(&self, row: &Row) -> bool {
        let after = |known: usize| row.cells.iter().skip(known).filter(|cell| !cell.is_empty());
        let has_text = || after(self.sql_column + 1).any(|cell| cell.parse::<f64>().is_err());
        after(self.first.cells.len()).next().is_some() || (self.headings.is_none() && has_text())
    }

    pub fn read(&self, source: &InputFile, text: &str) -> Result<QueryFile> {
        let count_column = self.count_column(source)?;
        let mut queries = QueryFile::default();
        for row in data_rows(text, self.delimiter).filter(|row| row.line >= self.first.line) {
            if queries.entries.len() == MAX_LINES {
                return Err(source.too_many(row.line, "lines of data"));
            }
            if self.is_cut_short(&row) {
                return Err(source
                    .error(row.line, "the SQL seems to go on in the next cell")
                    .hint("Put the SQL in double quotes, or give the file a header."));
            }
            let cell = |column: usize| row.cells.get(column).map_or("", String::as_str);
            let mut query = sql::read_cell(source, cell(self.sql_column), row.line)?;
            if let Some(count) = count_column.map(cell).filter(|cell| !cell.is_empty()) {
                let cause = || format!("the count `{}` is not a whole number", excerpt(count));
                query.count =
                    Some(text::count(count).ok_or_else(|| source.error(row.line, cause()))?);
            }
            queries.entries.push(query);
        }
        Ok(queries)
    }
}

fn has_word(heading: &str, words: &[&str]) -> bool {
    let mut own = heading.split(|each: char| !each.is_alphabetic());
    own.any(|own| words.iter().any(|word| own.eq_ignore_ascii_case(word)))
}

/// Iterates over the rows that are neither blank nor comments.
fn data_rows(text: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    cells::rows(text, delimiter).filter(|row| !text::holds_no_data(&row.cells.concat()))
}
