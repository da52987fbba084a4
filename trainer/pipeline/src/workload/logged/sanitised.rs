//! Rewrites a logged statement so that the server can run parse analysis on it without running any user's code.
//!
//! Each `$1` becomes a NULL, which takes its type from its context. So does any string that could be an array, row or
//! range literal, since the input functions of those run the constraints of the domains in them.

use crate::workload::lexer::{self, Kind, Lexeme};

const ARITHMETIC: [&str; 5] = ["+", "-", "*", "/", "%"];
/// Types that are commonly written as `type 'literal'`.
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
/// Functions that are overloaded for several numeric types, and so are ambiguous with a NULL argument.
const NUMERIC_FUNCTIONS: [&str; 4] = ["sum", "avg", "abs", "generate_series"];

/// What replaces a parameter whose context may not determine its type: NULL, or 0 where a number is likely.
#[derive(Clone, Copy, PartialEq)]
pub enum ParameterGuess {
    Untyped,
    Numbers,
}

/// Returns `sql` with its parameters and unsafe strings replaced. Assumes `standard_conforming_strings = on`.
pub fn sanitised(sql: &str, guess: ParameterGuess) -> String {
    let lexemes: Vec<_> = lexer::lexemes(sql).collect();
    let (mut words, mut index) = (Vec::<&str>::new(), 0);
    while let Some(lexeme) = lexemes.get(index) {
        let (before, after) = (&lexemes[..index], &lexemes[index + 1..]);
        index += 1;
        if !must_replace(lexeme) {
            // Keep adjacent lexemes together, such as the `B` before a bit string.
            let is_joined = |last: &Lexeme| {
                last.end() == lexeme.start && !must_replace(last) && last.kind != Kind::Operator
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
            // `interval NULL day` is a syntax error, so write a cast and drop the units.
            let name = take_last(&mut words, length);
            words.extend([" CAST(NULL AS"].into_iter().chain(name).chain([")"]));
            let is_interval = ends_with(&["interval"]);
            index += after
                .iter()
                .take_while(|unit| is_interval && unit.is_any(&INTERVAL_UNITS))
                .count();
        } else if guess == ParameterGuess::Numbers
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

fn must_replace(lexeme: &Lexeme) -> bool {
    match lexeme.kind {
        Kind::Parameter | Kind::Unclosed => true,
        // In any but a plain string, an escape sequence could hide a bracket.
        Kind::String => !lexeme.text.starts_with('\'') || lexeme.text.contains(['{', '(', '[']),
        _ => false,
    }
}

/// Returns how many lexemes at the end of `before` form a type name, if any do.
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

/// Removes and returns the last `count` lexemes of the output, with the spaces before them.
fn take_last<'a>(words: &mut Vec<&'a str>, count: usize) -> Vec<&'a str> {
    let mut written = words
        .iter()
        .enumerate()
        .rev()
        .filter(|(_, word)| **word != " ");
    let first = written.nth(count - 1).map_or(0, |(index, _)| index);
    [" "].into_iter().chain(words.split_off(first)).collect()
}

/// Whether the parameter between `before` and `after` may be a number: an operand of arithmetic, a result of CASE, a
/// whole select-list item, or an argument of a numeric function.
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
    // Find what opens the list that the parameter is in. Few lists are longer than 1000 lexemes.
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
        && opener.is_some_and(|(index, opener)| {
            opener.is("select")
                || before[..index]
                    .last()
                    .is_some_and(|name| name.is_any(&NUMERIC_FUNCTIONS))
        })
}
