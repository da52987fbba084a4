//! Normalises a statement's text by replacing its constants with `$1`, `$2` and so on, as pg_stat_statements does.

use std::cell::Cell;

use crate::workload::lexer::{self, Kind, Lexeme};
use crate::workload::script;

/// Commands that wrap the query that gets planned.
const WRAPPERS: [&str; 3] = ["explain", "prepare", "declare"];
/// The first keywords of statements that have a plan.
pub(super) const PLANNABLE_WORDS: [&str; 8] = [
    "select", "with", "insert", "update", "delete", "merge", "values", "table",
];
/// Type names after which a number in parentheses is a type modifier.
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
/// Keywords that end an ORDER BY or GROUP BY list.
const AFTER_LISTS: [&str; 9] = [
    "limit", "offset", "fetch", "having", "select", "for", "rows", "range", "groups",
];

/// Returns the normalised statement, without comments or an enclosing EXPLAIN, PREPARE or DECLARE. If `text` has
/// several statements, the first wrapped one is used, since the server reports the location of any other kind.
pub fn normalised(text: &str) -> String {
    let mut statements = script::statements(text);
    let wrapped = statements.find(|statement| inner_query(statement).len() < statement.len());
    let lexemes: Vec<_> = lexer::lexemes(wrapped.map_or(text, inner_query)).collect();
    let lexemes = match lexemes.split_last() {
        Some((last, others)) if last.is(";") => others,
        _ => &lexemes,
    };
    let parameters = lexemes
        .iter()
        .filter(|lexeme| lexeme.kind == Kind::Parameter);
    let numbers = parameters.filter_map(|lexeme| lexeme.text[1..].parse::<u32>().ok());
    let last_number = Cell::new(u64::from(numbers.max().unwrap_or(0)));
    let kept = non_constant_numbers(lexemes);
    lexer::join(lexemes, |lexeme| {
        (is_literal(lexeme.kind) && kept.binary_search(&lexeme.start).is_err()).then(|| {
            last_number.set(last_number.get() + 1);
            format!("${}", last_number.get())
        })
    })
}

/// Returns the query inside an EXPLAIN, PREPARE or DECLARE, or else the statement itself.
pub(super) fn inner_query(statement: &str) -> &str {
    let mut lexemes = lexer::lexemes(statement);
    if !lexemes.next().is_some_and(|first| first.is_any(&WRAPPERS)) {
        return statement;
    }
    let (mut lexemes, mut depth) = (lexemes.peekable(), 0);
    while let Some(lexeme) = lexemes.next() {
        let next = lexemes.peek();
        let is_next = |words: &[&str]| next.is_some_and(|next| next.is_any(words));
        let starts_query = match lexeme.text {
            "(" => is_next(&PLANNABLE_WORDS),
            _ => lexeme.is_any(&PLANNABLE_WORDS) && !is_next(&["hold"]),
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

/// Returns the offsets of the numbers that are not constants: type modifiers, and column positions after BY.
fn non_constant_numbers(lexemes: &[Lexeme]) -> Vec<usize> {
    // For each open bracket, whether a number may be an item of the list in it.
    let (mut in_list, mut kept) = (vec![false], Vec::new());
    for (index, lexeme) in lexemes.iter().enumerate().skip(1) {
        let previous = &lexemes[index - 1];
        let is_listed = in_list.last() == Some(&true) && previous.is_any(&["by", ",", "("]);
        let ends_item = lexemes
            .get(index + 1)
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
