//! Finds a query's FROM and WHERE by its lexemes alone, so that the rest need not be SQL that we can parse.

use super::lexer::{self, Kind, Lexeme};
use super::reason::{Usable, excerpt, refuse};

pub const MAX_BYTES: usize = 1 << 20;
/// How the reason begins when no parser could read the text, and not merely ours.
pub const DAMAGED: &str = "syntax error at";

/// Clauses after WHERE, which do not change the rows of FROM and WHERE.
const LATER_CLAUSES: &[&str] = &[
    "group", "having", "window", "order", "limit", "offset", "fetch", "for",
];
/// After one of these, a reserved word starts no clause.
const BEFORE_NAMES: &[&str] = &[".", "as", "distinct", "collation"];
const BEFORE_VALUES: &[&str] = &["(", ",", "and", "between", "like", "ilike"];

pub struct Outline<'a> {
    /// The WITH clause, if any.
    pub with: Vec<Lexeme<'a>>,
    /// What follows the word FROM, to the end of the WHERE clause.
    pub from: Vec<Lexeme<'a>>,
}

impl<'a> Outline<'a> {
    /// The text must be one SELECT, with or without a semicolon.
    pub fn of(text: &'a str) -> Usable<Self> {
        let all = checked_lexemes(text)?;
        let mut statements = all
            .split(|lexeme| lexeme.is(";"))
            .filter(|part| !part.is_empty());
        let query = without_outer_brackets(statements.next().unwrap_or_default());
        if statements.next().is_some() {
            return refuse("it has more than one statement");
        }
        let keywords = outer_words(query);
        let find = |words: &[&str], start: usize| {
            keywords
                .iter()
                .copied()
                .find(|&at| at >= start && query[at].is_any(words))
        };
        if find(&["union", "intersect", "except"], 0).is_some() {
            return refuse("it has a set operation");
        }
        let is_plain = |&select: &usize| select == 0 || is_reading_with(&query[..select]);
        let select = find(&["select"], 0)
            .filter(is_plain)
            .ok_or("it is not a plain SELECT")?;
        let from = find(&["from"], select).ok_or("it has no FROM clause")?;
        let end = find(LATER_CLAUSES, from).unwrap_or(query.len());
        let outline = Self {
            with: query[..select].to_vec(),
            from: query[from + 1..end].to_vec(),
        };
        match parameter(&outline.with).or(parameter(&outline.from)) {
            Some(mark) => refuse(format!(
                "it has the parameter `{}`, which is not a literal",
                excerpt(mark)
            )),
            None => Ok(outline),
        }
    }

    /// One statement that counts the rows of FROM and WHERE as they were written. Where its strings
    /// end does not depend on `standard_conforming_strings`, which an earlier query might have changed.
    pub fn counting_sql(&self) -> String {
        let escaped = |lexeme: &Lexeme| {
            let is_ambiguous = lexeme.text.starts_with('\'') && lexeme.text.contains('\\');
            is_ambiguous.then(|| format!(" E{}", lexeme.text.replace('\\', "\\\\")))
        };
        let [with, from] = [&self.with, &self.from].map(|part| lexer::respell(part, escaped));
        format!("{with} SELECT pg_catalog.count(*) FROM {from}")
    }
}

/// The lexemes of a text that is within the limit and closes all that it opens.
pub fn checked_lexemes(text: &str) -> Usable<Vec<Lexeme<'_>>> {
    if text.len() > MAX_BYTES {
        return refuse(format!("it is longer than {MAX_BYTES} bytes"));
    }
    if text.contains('\0') {
        return refuse("it contains a NUL character");
    }
    let lexemes: Vec<Lexeme> = lexer::lexemes(text).collect();
    match lexemes.last().filter(|last| last.kind == Kind::Unclosed) {
        Some(last) => refuse(format!(
            "{DAMAGED} `{}`, which is not closed",
            excerpt(last.text)
        )),
        None => Ok(lexemes),
    }
}

fn without_outer_brackets<'a, 'b>(query: &'b [Lexeme<'a>]) -> &'b [Lexeme<'a>] {
    let opening = query.iter().take_while(|lexeme| lexeme.is("(")).count();
    let closing = query
        .iter()
        .rev()
        .take_while(|lexeme| lexeme.is(")"))
        .count()
        .min(opening);
    // A leading bracket wraps the whole query unless the depth falls to it on the way.
    let (mut depth, mut wrapping) = (opening as isize, closing as isize);
    for lexeme in &query[opening..query.len() - closing] {
        depth += lexeme.nesting();
        wrapping = wrapping.min(depth);
    }
    let wrapping = wrapping.max(0) as usize;
    &query[wrapping..query.len() - wrapping]
}

/// The positions of the words that may start a clause of the query itself.
fn outer_words(query: &[Lexeme]) -> Vec<usize> {
    let mut depth = 0;
    let is_outer = |&at: &usize| {
        depth += query[at].nesting();
        let is_name = query[..at]
            .last()
            .is_some_and(|before| before.is_any(BEFORE_NAMES));
        depth == 0 && query[at].kind == Kind::Word && !is_name
    };
    (0..query.len()).filter(is_outer).collect()
}

fn is_reading_with(clause: &[Lexeme]) -> bool {
    let writes = |run: &[Lexeme]| match run {
        [first, second] if second.is("into") => first.is_any(&["insert", "merge"]),
        [first, second] if second.is("from") => first.is("delete"),
        [first, second] => first.is("(") && second.is("update"),
        _ => false,
    };
    clause[0].is("with") && !clause.windows(2).any(writes)
}

/// The mark of a value that is left out: `$1`, or a driver's `?`, `%s` or `:name`.
fn parameter<'a>(lexemes: &[Lexeme<'a>]) -> Option<&'a str> {
    let marks = |run: &[Lexeme<'a>]| {
        let (before, lexeme) = (run[0], run[1]);
        let expects_value = before.kind == Kind::Operator || before.is_any(BEFORE_VALUES);
        let comparison = lexeme.text.strip_suffix(['?', '%']);
        let is_mark = lexeme.kind == Kind::Parameter
            || (expects_value && lexeme.is_any(&["?", "%", ":"]))
            || comparison
                .is_some_and(|sign| ["=", "<>", "!=", "<", "<=", ">=", ">"].contains(&sign));
        is_mark.then_some(lexeme.text)
    };
    lexemes.windows(2).find_map(marks)
}
