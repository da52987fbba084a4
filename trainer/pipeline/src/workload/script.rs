//! Cuts a script into statements as psql would, and also where only a new line shows that one has ended.

use super::lexer::{self, Kind, Lexeme};

const QUERY_WORDS: &[&str] = &["select", "table", "values"];
const WRITING_WORDS: &[&str] = &["insert", "update", "delete", "merge"];
/// What PostgreSQL's other commands start with.
const COMMAND_WORDS: &str = "abort alter analyse analyze begin call checkpoint close cluster comment \
    commit copy create deallocate declare discard do drop end execute explain fetch grant import listen \
    load lock move notify prepare reassign refresh reindex release reset revoke rollback savepoint \
    security set show start truncate unlisten vacuum";
/// These can start the line after a whole query only if they start another statement.
const NEXT_STATEMENT_WORDS: &[&str] = &[
    "with", "insert", "update", "delete", "set", "begin", "commit", "rollback", "explain",
];
/// A query cannot end in one of these.
const OPEN_ENDS: &[&str] = &[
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
/// A query that follows one of these is part of the same statement.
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Query,
    /// Any other command of PostgreSQL or psql.
    Other,
    Unknown,
}

/// One statement of a script.
#[derive(Clone, Copy, Debug)]
pub struct Piece<'a> {
    /// From its first lexeme to its last, without the semicolon.
    pub text: &'a str,
    /// Where the script goes on.
    pub end: usize,
    /// Whether a semicolon or a psql command marks its end.
    pub is_terminated: bool,
}

/// The text of each statement that has any.
pub fn statements(mut script: &str) -> impl Iterator<Item = &str> {
    let pieces = std::iter::from_fn(move || {
        let piece = first_statement(script, |_| false)?;
        script = &script[piece.end..];
        Some(piece.text)
    });
    pieces.filter(|text| !text.is_empty())
}

/// `None` if there are only blanks and comments. A line outside brackets also ends the statement if
/// it starts another, or if `is_foreign` says that it is no part of any.
pub fn first_statement(script: &str, is_foreign: fn(&str) -> bool) -> Option<Piece<'_>> {
    let mut lexemes = lexer::lexemes(script);
    let first = lexemes.next()?;
    let piece = |text_end: usize, end: usize, is_terminated: bool| {
        Some(Piece {
            text: &script[first.start..text_end],
            end,
            is_terminated,
        })
    };
    if first.is("\\") {
        let end = first.start + first_line(&script[first.start..]).len();
        return piece(end, end, true);
    }
    if first.is(";") {
        return piece(first.start, first.end(), true);
    }
    let (mut last, mut depth) = (first, first.nesting());
    let mut head = Head {
        first,
        has_query: first.is_any(QUERY_WORDS),
    };
    for lexeme in lexemes {
        match lexeme.text {
            ";" => return piece(last.end(), lexeme.end(), true),
            "\\" => return piece(last.end(), lexeme.start, true),
            _ => {}
        }
        if depth <= 0 && script[last.end()..lexeme.start].contains('\n') {
            let line = first_line(&script[lexeme.start..]);
            if is_foreign(line) || head.ends_between(&last, &lexeme, line) {
                return piece(last.end(), last.end(), false);
            }
        }
        head.has_query |= depth == 0 && lexeme.is_any(QUERY_WORDS);
        (last, depth) = (lexeme, depth + lexeme.nesting());
    }
    piece(last.end(), script.len(), false)
}

/// What has been seen of a statement.
struct Head<'a> {
    first: Lexeme<'a>,
    /// Whether a query has begun outside all brackets.
    has_query: bool,
}

impl Head<'_> {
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
            && !(last.kind == Kind::Operator || last.is_any(OPEN_ENDS))
            && !(next.is("with") && is_suffix())
    }
}

pub fn first_line(text: &str) -> &str {
    &text[..text.find('\n').unwrap_or(text.len())]
}

/// What a statement does, by its first word, or the first after its WITH clause.
pub fn verb(statement: &str) -> Verb {
    let mut lexemes = lexer::lexemes(statement).skip_while(|lexeme| lexeme.is("("));
    let Some(mut word) = lexemes.next() else {
        return Verb::Unknown;
    };
    if word.is("with") {
        let mut depth = 0;
        let main = lexemes.find(|lexeme| {
            depth += lexeme.nesting();
            depth == 0 && (lexeme.is_any(QUERY_WORDS) || lexeme.is_any(WRITING_WORDS))
        });
        match main {
            Some(main) => word = main,
            None => return Verb::Query,
        }
    }
    let is_command = || COMMAND_WORDS.split(' ').any(|command| word.is(command));
    if word.is_any(QUERY_WORDS) {
        Verb::Query
    } else if word.is("\\") || word.is_any(WRITING_WORDS) || is_command() {
        Verb::Other
    } else {
        Verb::Unknown
    }
}
