//! A statement's text with `$1`, `$2` and so on for its constants.

use std::cell::Cell;

use crate::workload::lexer::{self, Kind, Lexeme};
use crate::workload::script;

/// These hold a query, which is what gets planned.
const WRAPPERS: [&str; 3] = ["explain", "prepare", "declare"];
pub(super) const QUERY_WORDS: [&str; 8] = [
    "select", "with", "insert", "update", "delete", "merge", "values", "table",
];
/// A number in brackets after one of these is part of a type.
const SIZED_TYPES: [&str; 9] = [
    "numeric",
    "decimal",
    "char",
    "character",
    "varchar",
    "varying",
    "bit",
    "time",
    "timestamp",
];
/// These end a list of ORDER BY or GROUP BY.
const AFTER_LISTS: [&str; 9] = [
    "limit", "offset", "fetch", "having", "select", "for", "rows", "range", "groups",
];

/// The text of each string and number.
pub fn literals(text: &str) -> impl Iterator<Item = &str> {
    let literals = lexer::lexemes(text).filter(|lexeme| is_literal(lexeme.kind));
    literals.map(|lexeme| lexeme.text)
}

/// Without comments, and without an EXPLAIN, PREPARE or DECLARE around it. A text of several statements
/// stands for the first that has one of those, since the server says where any other lies.
pub fn normalised(text: &str) -> String {
    let mut statements = script::statements(text);
    let wrapped = statements.find(|statement| unwrapped(statement).len() < statement.len());
    let lexemes: Vec<_> = lexer::lexemes(wrapped.map_or(text, unwrapped)).collect();
    let lexemes = match lexemes.split_last() {
        Some((last, others)) if last.is(";") => others,
        _ => &lexemes,
    };
    let parameters = lexemes
        .iter()
        .filter(|lexeme| lexeme.kind == Kind::Parameter);
    let numbers = parameters.filter_map(|lexeme| lexeme.text[1..].parse::<u32>().ok());
    let last_number = Cell::new(u64::from(numbers.max().unwrap_or(0)));
    let kept = kept_numbers(lexemes);
    lexer::respell(lexemes, |lexeme| {
        (is_literal(lexeme.kind) && kept.binary_search(&lexeme.start).is_err()).then(|| {
            last_number.set(last_number.get() + 1);
            format!("${}", last_number.get())
        })
    })
}

/// The query inside an EXPLAIN, PREPARE or DECLARE, or else the statement itself.
pub(super) fn unwrapped(statement: &str) -> &str {
    let mut lexemes = lexer::lexemes(statement);
    if !lexemes.next().is_some_and(|first| first.is_any(&WRAPPERS)) {
        return statement;
    }
    let (mut lexemes, mut depth) = (lexemes.peekable(), 0);
    while let Some(lexeme) = lexemes.next() {
        let next = lexemes.peek();
        let is_next = |words: &[&str]| next.is_some_and(|next| next.is_any(words));
        let starts_query = match lexeme.text {
            "(" => is_next(&QUERY_WORDS),
            _ => lexeme.is_any(&QUERY_WORDS) && !is_next(&["hold"]),
        };
        if depth == 0 && starts_query {
            return &statement[lexeme.start..];
        }
        depth += lexeme.nesting();
    }
    statement
}

fn is_literal(kind: Kind) -> bool {
    matches!(kind, Kind::String | Kind::Number | Kind::Unclosed)
}

/// Where the numbers start that are no constants: a type's size, and a column's place after BY.
fn kept_numbers(lexemes: &[Lexeme]) -> Vec<usize> {
    // For each open bracket, whether a number may be an item of the list in it.
    let (mut in_list, mut kept) = (vec![false], Vec::new());
    for (at, lexeme) in lexemes.iter().enumerate().skip(1) {
        let previous = &lexemes[at - 1];
        let is_listed = in_list.last() == Some(&true) && previous.is_any(&["by", ",", "("]);
        let ends_item = lexemes
            .get(at + 1)
            .is_none_or(|next| next.kind != Kind::Operator);
        match lexeme.nesting() {
            1 => in_list.push(previous.is_any(&SIZED_TYPES)),
            -1 if in_list.len() > 1 => _ = in_list.pop(),
            _ if lexeme.kind == Kind::Number && is_listed && ends_item => kept.push(lexeme.start),
            _ if lexeme.is("by") || lexeme.is_any(&AFTER_LISTS) => {
                in_list.pop();
                in_list.push(lexeme.is("by"));
            }
            _ => {}
        }
    }
    kept
}
