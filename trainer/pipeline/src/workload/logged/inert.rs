//! Rewriting a recorded statement so that the server can analyse it, and runs nobody's code in doing so.
//!
//! Each `$1` becomes a NULL, which takes the type that its place asks for. So does any string that could
//! be an array, a row or a range, since reading one of those runs the checks of the domains in it.

use crate::workload::lexer::{self, Kind, Lexeme};

const ARITHMETIC: [&str; 5] = ["+", "-", "*", "/", "%"];
/// Types whose literals people write after their names.
const TYPE_WORDS: [&str; 14] = [
    "date",
    "time",
    "timestamp",
    "timestamptz",
    "interval",
    "text",
    "numeric",
    "int",
    "integer",
    "bigint",
    "uuid",
    "json",
    "jsonb",
    "inet",
];
const INTERVAL_UNITS: [&str; 7] = ["year", "month", "day", "hour", "minute", "second", "to"];
/// These take several types, and so no NULL.
const OF_NUMBERS: [&str; 4] = ["sum", "avg", "abs", "generate_series"];

/// What a parameter is taken for where its place does not settle its type.
#[derive(Clone, Copy, PartialEq)]
pub enum Guess {
    Untyped,
    Numbers,
}

/// For `standard_conforming_strings = on`.
pub fn inert(sql: &str, guess: Guess) -> String {
    let lexemes: Vec<_> = lexer::lexemes(sql).collect();
    let (mut words, mut at) = (Vec::<&str>::new(), 0);
    while let Some(lexeme) = lexemes.get(at) {
        let (before, after) = (&lexemes[..at], &lexemes[at + 1..]);
        at += 1;
        if !is_withheld(lexeme) {
            // Such as the letter before a bit string.
            let is_joined = |last: &Lexeme| {
                last.end() == lexeme.start && !is_withheld(last) && last.kind != Kind::Operator
            };
            words.extend((!before.last().is_some_and(is_joined)).then_some(" "));
            words.push(lexeme.text);
            continue;
        }
        let ends_with = |tail: &[&str]| {
            let last = before.iter().rev().zip(tail.iter().rev());
            last.filter(|(lexeme, word)| lexeme.is(word)).count() == tail.len()
        };
        if ends_with(&["extract", "("]) {
            words.push("epoch");
        } else if let Some(length) = type_name_length(before) {
            // `interval $1 day` is no syntax.
            let name = take_last(&mut words, length);
            words.extend([" CAST(NULL AS"].into_iter().chain(name).chain([")"]));
            let is_interval = ends_with(&["interval"]);
            at += after
                .iter()
                .take_while(|unit| is_interval && unit.is_any(&INTERVAL_UNITS))
                .count();
        } else if guess == Guess::Numbers
            && lexeme.kind == Kind::Parameter
            && may_be_number(before, after)
        {
            words.push(" 0");
        } else {
            words.push(" NULL");
        }
    }
    words.concat()
}

fn is_withheld(lexeme: &Lexeme) -> bool {
    match lexeme.kind {
        Kind::Parameter | Kind::Unclosed => true,
        // Escapes could spell a bracket.
        Kind::String => !lexeme.text.starts_with('\'') || lexeme.text.contains(['{', '(', '[']),
        _ => false,
    }
}

/// The lexemes at the end of `before` that name a type, if any do.
fn type_name_length(before: &[Lexeme]) -> Option<usize> {
    match before {
        [.., name, with, time, zone]
            if name.is_any(&TYPE_WORDS)
                && with.is_any(&["with", "without"])
                && time.is("time")
                && zone.is("zone") =>
        {
            Some(4)
        }
        [.., name] if name.is_any(&TYPE_WORDS) => Some(1),
        _ => None,
    }
}

/// The last `count` lexemes that were written, with the blanks before them.
fn take_last<'a>(words: &mut Vec<&'a str>, count: usize) -> Vec<&'a str> {
    let mut written = words
        .iter()
        .enumerate()
        .rev()
        .filter(|(_, word)| **word != " ");
    let first = written.nth(count - 1).map_or(0, |(at, _)| at);
    [" "].into_iter().chain(words.split_off(first)).collect()
}

/// Whether it is an operand of arithmetic, a result of CASE, a whole item of a select list, or an
/// argument that must be a number.
fn may_be_number(before: &[Lexeme], after: &[Lexeme]) -> bool {
    let (Some(previous), next) = (before.last(), after.first()) else {
        return false;
    };
    let is_next = |words: &[&str]| next.is_some_and(|next| next.is_any(words));
    if is_next(&["::", "||"]) || previous.is("||") {
        return false;
    }
    if previous.is_any(&ARITHMETIC) || is_next(&ARITHMETIC) || previous.is_any(&["then", "else"]) {
        return true;
    }
    // What opens the list that it is an item of. Few lists are longer than this.
    let mut depth = 0;
    let opener = before
        .iter()
        .enumerate()
        .rev()
        .take(1000)
        .find(|(_, lexeme)| {
            depth += lexeme.nesting();
            depth > 0 || (depth == 0 && lexeme.is_any(&["select", "from"]))
        });
    previous.is_any(&["select", ",", "("])
        && opener.is_some_and(|(at, opener)| {
            opener.is("select")
                || before[..at]
                    .last()
                    .is_some_and(|name| name.is_any(&OF_NUMBERS))
        })
}
