//! Reads SQL files: a psql script or one query on each line, with optional counts and spreadsheet quoting.

use super::contents::{FileQuery, OtherStatement, QueryFile};
use super::source::{InputFile, MAX_LINES};
use super::text::{self, MAX_TITLE_LINES};
use crate::error::Result;
use crate::workload::from_where::INVALID_SQL;
use crate::workload::lexer::{self, Kind, Lexeme};
use crate::workload::reason::{Usable, excerpt};
use crate::workload::script::{self, ScriptStatement, StatementKind, first_line};
use crate::workload::sql::error::ParseError;
use crate::workload::sql::{parse, parse_classifying_errors};
use crate::workload::statement::Statement;

/// The maximum length of the count in `count||SELECT ...`.
const MAX_COUNT_LENGTH: usize = 32;

/// Formats a query and its count as a line of an SQL file, with no line ending.
pub fn write_sql(query: &str, count: Option<u64>) -> String {
    match count {
        None => format!("{query};"),
        Some(count) => format!("{query};||{count}"),
    }
}

/// Reads every statement of an SQL file, skipping comments and leading titles.
pub fn read(source: &InputFile, text: &str, is_title: fn(&str) -> bool) -> Result<QueryFile> {
    let mut queries = QueryFile::default();
    let mut cursor = Cursor {
        source,
        rest: text,
        line: 1,
    };
    let mut titles = 0;
    while !cursor.rest.is_empty() {
        let whole_line = first_line(cursor.rest);
        let line = whole_line.trim_matches(text::is_padding);
        let may_be_title = queries.entries.is_empty() && titles < MAX_TITLE_LINES;
        if text::holds_no_data(line) {
            cursor.take(whole_line.len());
        } else if may_be_title && is_title(line) && !starts_statement(cursor.rest) {
            titles += 1;
            cursor.take(whole_line.len());
        } else if line.starts_with('"') {
            let cell = text::without_cell_marks(line);
            Cursor {
                rest: &cell,
                ..cursor
            }
            .read_line(&mut queries)?;
            cursor.take(whole_line.len());
        } else {
            cursor.read_line(&mut queries)?;
        }
        cursor.take(cursor.rest.len().min("\n".len()));
    }
    Ok(queries)
}

/// Reads the one query in a table's cell, which starts on `line`.
pub fn read_cell(source: &InputFile, cell: &str, line: usize) -> Result<FileQuery> {
    let mut queries = QueryFile::default();
    let mut cursor = Cursor {
        source,
        rest: cell,
        line,
    };
    while !cursor.rest.is_empty() {
        cursor.read_line(&mut queries)?;
        cursor.take(cursor.rest.len().min("\n".len()));
    }
    let query = queries.entries.pop();
    query
        .filter(|_| queries.entries.is_empty() && queries.others.is_empty())
        .ok_or_else(|| source.error(line, "expected one SELECT in the row"))
}

/// The unread text of a file, and the line number at which it starts.
#[derive(Clone, Copy)]
struct Cursor<'a> {
    source: &'a InputFile<'a>,
    rest: &'a str,
    line: usize,
}

impl<'a> Cursor<'a> {
    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        (self.rest, self.line) = (rest, self.line + taken.matches('\n').count());
        taken
    }

    /// Reads the statements and comments that start on this line, to the end of the line where the last ends.
    fn read_line(&mut self, queries: &mut QueryFile) -> Result<()> {
        loop {
            let is_filler =
                |each: char| each != '\n' && (text::is_padding(each) || ",;".contains(each));
            self.rest = self.rest.trim_start_matches(is_filler);
            if self.rest.is_empty() || self.rest.starts_with('\n') {
                return Ok(());
            }
            if self.rest.starts_with("--") {
                self.take(first_line(self.rest).len());
            } else if let Some(length) = lexer::block_comment_length(self.rest) {
                self.take(length);
            } else {
                self.read_statement(queries)?;
            }
        }
    }

    /// Reads one statement and its count into `queries`. Malformed SQL fails the whole file.
    fn read_statement(&mut self, queries: &mut QueryFile) -> Result<()> {
        let (source, line) = (self.source, self.line);
        if queries.entries.len() + queries.others.len() == MAX_LINES {
            return Err(source.too_many(line, "statements"));
        }
        let (leading_count, script) = split_leading_count(self.rest);
        self.take(self.rest.len() - script.len());
        let split = script::first_statement(script, is_not_sql);
        let split =
            split.ok_or_else(|| source.error(line, "expected one SELECT after the count"))?;
        self.take(split.end);
        let written = split
            .text
            .trim_end_matches(|each| text::is_padding(each) || each == ',');
        let malformed = |cause: String| source.error(line, cause);

        if !written.starts_with('\\') {
            check_lexemes(written).map_err(malformed)?;
        }
        match script::statement_kind(written) {
            StatementKind::Query => queries.entries.push(FileQuery {
                line,
                sql: Some(written.to_owned()),
                statement: parse_unless_malformed(written, &split).map_err(malformed)?,
                count: leading_count.or(self.trailing_count()),
            }),
            StatementKind::Other => {
                let ending = if written.starts_with('\\') { "" } else { ";" };
                let text = format!("{written}{ending}{}", self.copied_rows(written));
                queries.others.push(OtherStatement {
                    line,
                    text,
                    queries_before: queries.entries.len(),
                });
            }
            StatementKind::Unknown => {
                let start = excerpt(first_line(written));
                return Err(malformed(format!(
                    "expected one SELECT or another statement, not `{start}`"
                )));
            }
        }
        Ok(())
    }

    /// Consumes a trailing `||a||b`, up to the next statement, comment or line, and returns its last field as a count.
    fn trailing_count(&mut self) -> Option<u64> {
        let fields = self
            .rest
            .trim_start_matches(|each| each != '\n' && text::is_padding(each));
        if !fields.starts_with("||") {
            return None;
        }
        let line = fields.split(['\n', ';']).next()?;
        let fields_end = ["--", "/*"]
            .iter()
            .filter_map(|mark| line.find(mark))
            .min()
            .unwrap_or(line.len());
        let next_query = line
            .to_ascii_lowercase()
            .find(" select ")
            .unwrap_or(line.len());
        self.rest = fields;
        let last = self.take(fields_end.min(next_query)).rsplit("||").next()?;
        text::count(last.trim_end_matches(|each| text::is_padding(each) || each == ','))
    }

    /// Consumes and returns the data lines that follow `statement`, if it is `COPY ... FROM stdin`.
    fn copied_rows(&mut self, statement: &str) -> &'a str {
        const END: &str = "\n\\.";
        let words: Vec<Lexeme> = lexer::lexemes(statement.trim_start_matches('\\')).collect();
        let reads_rows = words.first().is_some_and(|first| first.is("copy"))
            && words
                .windows(2)
                .any(|run| run[0].is("from") && run[1].is("stdin"));
        match reads_rows {
            true => self.take(
                self.rest
                    .find(END)
                    .map_or(self.rest.len(), |offset| offset + END.len()),
            ),
            false => "",
        }
    }
}

/// Refuses text that could hide where a statement ends, such as an unclosed quote or unbalanced brackets.
fn check_lexemes(statement: &str) -> Usable<()> {
    let mut depth = 0;
    for lexeme in lexer::lexemes(statement) {
        depth += lexeme.nesting();
        match lexeme.kind {
            Kind::Punctuation if lexeme.is("\u{1b}") => {
                return Err("the text has a terminal's colour codes".to_owned());
            }
            Kind::Unclosed => {
                return Err(format!(
                    "{INVALID_SQL} `{}`, which is not closed",
                    excerpt(first_line(lexeme.text))
                ));
            }
            Kind::Word if lexeme.text.contains('\u{a0}') && parse(statement).is_err() => {
                return Err("the line has a no-break space, which is no space in SQL".to_owned());
            }
            Kind::Word if lexeme.text.contains('\u{a0}') => return Ok(()),
            _ => {}
        }
    }
    match depth {
        0 => Ok(()),
        _ => Err(format!(
            "{INVALID_SQL} the end of the statement: its brackets do not match"
        )),
    }
}

/// Parses a query. The outer error fails the file; the inner one marks only this query as unusable.
///
/// sqlparser accepts less than the server does, so an unsupported query is merely unusable. But one without a semicolon
/// may have swallowed the next query, which would shift every later position.
fn parse_unless_malformed(
    query: &str,
    split: &ScriptStatement,
) -> Result<Usable<Statement>, String> {
    match parse_classifying_errors(query) {
        Err(error @ ParseError::Invalid(_)) => Err(error.into()),
        Err(error @ ParseError::NotUnderstood(_)) if !split.is_terminated => Err(error.into()),
        statement => Ok(statement.map_err(String::from)),
    }
}

/// Splits the count off `count||SELECT ...`, the format of the STATS-CEB benchmark.
fn split_leading_count(text: &str) -> (Option<u64>, &str) {
    let bars = text
        .bytes()
        .take(MAX_COUNT_LENGTH)
        .position(|byte| b"|\n".contains(&byte));
    let split = bars.and_then(|offset| {
        Some((
            text::count(&text[..offset])?,
            text[offset..].strip_prefix("||")?,
        ))
    });
    split.map_or((None, text), |(count, rest)| {
        (Some(count), rest.trim_start())
    })
}

/// Whether the line starts with SELECT, after any count and a spreadsheet's quote.
pub fn starts_select(line: &str) -> bool {
    let cell = text::without_cell_marks(line.trim_matches(text::is_padding));
    let (_, query) = split_leading_count(&cell);
    let first_word = query
        .split(|each: char| !each.is_alphanumeric() && each != '_')
        .next();
    first_word.is_some_and(|word| word.eq_ignore_ascii_case("select"))
}

/// Whether a table's cell starts with SELECT or with a WITH clause.
pub fn starts_query(cell: &str) -> bool {
    let first = lexer::lexemes(cell).next();
    first.is_some_and(|first| first.is("select") || (first.is("with") && starts_statement(cell)))
}

/// Whether a line ends the statement before it for a reason outside SQL's grammar: it is a query with a leading count
/// or quote, a comment, or an empty spreadsheet row.
fn is_not_sql(line: &str) -> bool {
    let is_marked_query =
        !line.starts_with(|first: char| first.is_ascii_alphabetic()) && line.contains(' ');
    let is_punctuation = line
        .chars()
        .all(|each| each.is_whitespace() || ",;".contains(each));
    (is_marked_query && starts_select(line))
        || (!is_punctuation && text::holds_no_data(line.trim_matches(text::is_padding)))
}

/// Whether `text` starts with a statement or comment, rather than a title like "Set of Bob's queries".
pub fn starts_statement(text: &str) -> bool {
    let text = text.trim_start_matches(text::is_padding);
    if lexer::block_comment_length(text).is_some() {
        return true;
    }
    let head: Vec<Lexeme> = lexer::lexemes(text).take(3).collect();
    let is_closed = lexer::lexemes(first_line(text)).all(|lexeme| lexeme.kind != Kind::Unclosed);
    match head[..] {
        [first, ..] if first.is("\\") => true,
        [first, second, third] if first.is("with") => {
            second.is("recursive") || third.is_any(&["as", "("])
        }
        [first, second, _] if first.is("insert") => second.is("into"),
        [first, second, _] if first.is("(") => second.is("select"),
        _ => {
            let is_terminated = || {
                script::first_statement(text, is_not_sql).is_some_and(|split| split.is_terminated)
            };
            is_closed
                && script::statement_kind(first_line(text)) != StatementKind::Unknown
                && is_terminated()
        }
    }
}
