//! Splits a script into statements as psql would, and also at a line break where a semicolon is evidently missing.

use super::lexer::{self, Kind, Lexeme};

const QUERY_WORDS: &[&str] = &["select", "table", "values"];
const DML_WORDS: &[&str] = &["insert", "update", "delete", "merge"];
/// The first keywords of PostgreSQL's utility commands.
const UTILITY_WORDS: &str = "abort alter analyse analyze begin call checkpoint close cluster comment \
    commit copy create deallocate declare discard do drop end execute explain fetch grant import listen \
    load lock move notify prepare reassign refresh reindex release reset revoke rollback savepoint \
    security set show start truncate unlisten vacuum";
/// Keywords that begin a new statement when they start the line after a complete query.
const NEXT_STATEMENT_WORDS: &[&str] = &[
    "with", "insert", "update", "delete", "set", "begin", "commit", "rollback", "explain",
];
/// Lexemes that cannot be the last of a query.
const NON_FINAL_WORDS: &[&str] = &[
    ",",
    ".",
    "all",
    "and",
    "as",
    "between",
    "by",
    "case",
    "distinct",
    "else",
    "except",
    "for",
    "from",
    "having",
    "intersect",
    "join",
    "key",
    "not",
    "on",
    "or",
    "select",
    "then",
    "time",
    "timestamp",
    "union",
    "when",
    "where",
];
/// Keywords after which a SELECT continues the same statement.
const BEFORE_INNER_QUERY: &[&str] = &[
    "union",
    "intersect",
    "except",
    "all",
    "distinct",
    "as",
    "for",
    "explain",
];

/// Whether a statement is a query, judged by its leading keyword.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StatementKind {
    Query,
    /// Any other command of PostgreSQL or psql.
    Other,
    Unknown,
}

/// One statement of a script.
#[derive(Clone, Copy, Debug)]
pub struct ScriptStatement<'a> {
    /// The statement from its first lexeme to its last, without the semicolon.
    pub text: &'a str,
    /// The byte offset at which the rest of the script starts.
    pub end: usize,
    /// Whether a semicolon or a psql command ends the statement.
    pub is_terminated: bool,
}

/// Iterates over the text of each non-empty statement of a script.
pub fn statements(mut script: &str) -> impl Iterator<Item = &str> {
    let statements = std::iter::from_fn(move || {
        let statement = first_statement(script, |_| false)?;
        script = &script[statement.end..];
        Some(statement.text)
    });
    statements.filter(|text| !text.is_empty())
}

/// Returns the first statement of `script`, or `None` if there are only whitespace and comments. Outside brackets, the
/// statement also ends before a line that starts another statement, or for which `is_not_sql` is true.
pub fn first_statement(script: &str, is_not_sql: fn(&str) -> bool) -> Option<ScriptStatement<'_>> {
    let mut lexemes = lexer::lexemes(script);
    let first = lexemes.next()?;
    let statement = |text_end: usize, end: usize, is_terminated: bool| {
        Some(ScriptStatement {
            text: &script[first.start..text_end],
            end,
            is_terminated,
        })
    };
    if first.is("\\") {
        let end = first.start + first_line(&script[first.start..]).len();
        return statement(end, end, true);
    }
    if first.is(";") {
        return statement(first.start, first.end(), true);
    }
    let (mut last, mut depth) = (first, first.nesting());
    let mut prefix = StatementPrefix {
        first,
        has_query: first.is_any(QUERY_WORDS),
    };
    for lexeme in lexemes {
        match lexeme.text {
            ";" => return statement(last.end(), lexeme.end(), true),
            "\\" => return statement(last.end(), lexeme.start, true),
            _ => {}
        }
        if depth <= 0 && script[last.end()..lexeme.start].contains('\n') {
            let line = first_line(&script[lexeme.start..]);
            if is_not_sql(line) || prefix.ends_between(&last, &lexeme, line) {
                return statement(last.end(), last.end(), false);
            }
        }
        prefix.has_query |= depth == 0 && lexeme.is_any(QUERY_WORDS);
        (last, depth) = (lexeme, depth + lexeme.nesting());
    }
    statement(last.end(), script.len(), false)
}

/// What has been seen so far of the statement being split off.
struct StatementPrefix<'a> {
    first: Lexeme<'a>,
    /// Whether a query has begun outside all brackets.
    has_query: bool,
}

impl StatementPrefix<'_> {
    /// Whether the statement ends with `last`, given that `next` starts the following `line`.
    fn ends_between(&self, last: &Lexeme, next: &Lexeme, line: &str) -> bool {
        if next.is("select") {
            let awaits_query = !self.has_query
                && self.first.is_any(&["with", "insert", "explain"])
                && (last.is_any(&[")", "analyze", "verbose"]) || self.first.is("insert"));
            return !awaits_query && !last.is_any(BEFORE_INNER_QUERY);
        }
        let is_suffix = || {
            let second = lexer::lexemes(line).nth(1);
            second.is_some_and(|word| word.is_any(&["ordinality", "ties", "time"]))
        };
        self.has_query
            && self.first.is_any(&["select", "with"])
            && next.is_any(NEXT_STATEMENT_WORDS)
            && !(last.kind == Kind::Operator || last.is_any(NON_FINAL_WORDS))
            && !(next.is("with") && is_suffix())
    }
}

pub fn first_line(text: &str) -> &str {
    &text[..text.find('\n').unwrap_or(text.len())]
}

/// Classifies a statement by its first keyword, or by the first one after its WITH clause.
pub fn statement_kind(statement: &str) -> StatementKind {
    let mut lexemes = lexer::lexemes(statement).skip_while(|lexeme| lexeme.is("("));
    let Some(mut word) = lexemes.next() else {
        return StatementKind::Unknown;
    };
    if word.is("with") {
        let mut depth = 0;
        let main = lexemes.find(|lexeme| {
            depth += lexeme.nesting();
            depth == 0 && (lexeme.is_any(QUERY_WORDS) || lexeme.is_any(DML_WORDS))
        });
        match main {
            Some(main) => word = main,
            None => return StatementKind::Query,
        }
    }
    let is_command = || UTILITY_WORDS.split(' ').any(|command| word.is(command));
    if word.is_any(QUERY_WORDS) {
        StatementKind::Query
    } else if word.is("\\") || word.is_any(DML_WORDS) || is_command() {
        StatementKind::Other
    } else {
        StatementKind::Unknown
    }
}
