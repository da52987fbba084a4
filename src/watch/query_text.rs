//! The text that is kept of a watched statement: normalised as in `pg_stat_statements`, and without comments.
//!
//! The server's `JumbleState` says where the constants are. It misses some, such as those in a GROUP BY expression that
//! repeats an output column, and a cached plan has none. So every other literal is replaced too, unless it is syntax.

use crate::pg::nodes::SourceText;
use crate::pg::statement::scanner;
use crate::pg::statement::scanner::{ConstantLocation, Token, TokenKind};

/// The statements whose whole text the server may pass for the query inside them.
const WRAPPERS: &[&str] = &["explain", "prepare", "declare"];
const QUERY_STARTS: &[&str] = &[
    "select", "with", "insert", "update", "delete", "merge", "values", "table",
];
const TYPES_WITH_MODIFIERS: &[&str] = &[
    "numeric",
    "decimal",
    "char",
    "character",
    "time",
    "varchar",
    "varying",
    "bit",
    "timestamp",
];
/// The tokens that can follow a column position or a type modifier.
const AFTER_POSITION: &[&str] = &[
    ",",
    ")",
    "asc",
    "desc",
    "nulls",
    "having",
    "order",
    "limit",
    "offset",
    "union",
    "except",
    "intersect",
    "fetch",
    "for",
    "window",
    "using",
    "on",
    "returning",
];

/// Returns a statement's text with `$n` for each constant, numbered on from its own parameters.
pub fn normalised(text: SourceText, constants: &[ConstantLocation]) -> String {
    let tokens = scanner::tokens(text);
    let tokens = query_tokens(&tokens, constants);
    let mut last_param = tokens.iter().filter_map(param_number).max().unwrap_or(0);
    let (mut result, mut previous_end, mut list_end) = (Vec::new(), usize::MAX, 0);
    for (token, is_syntax) in tokens.iter().zip(syntactic_numbers(tokens)) {
        let follows_gap = token.start > previous_end;
        previous_end = token.start + token.text.len();
        if token.start < list_end {
            continue;
        }
        result.extend((follows_gap && !result.ends_with(b" ")).then_some(b' '));
        let started = constants.partition_point(|constant| constant.range.start <= token.start);
        let latest = constants[..started].last();
        match latest.filter(|constant| constant.range.contains(&token.start)) {
            Some(list) if list.is_squashed => {
                (last_param, list_end) = (last_param + 1, list.range.end);
                result.extend(format!("${last_param} /*, ... */").bytes());
            }
            // A negative constant is located at its sign, and its digits are the next literal.
            Some(_) if token.is_any(&["-"]) => {}
            None if !token.is_literal() || is_syntax => result.extend(token.text),
            _ => {
                last_param += 1;
                result.extend(format!("${last_param}").bytes());
            }
        }
    }
    scanner::to_utf8(result)
}

fn param_number(token: &Token) -> Option<u64> {
    let digits = str::from_utf8(token.text.strip_prefix(b"$")?).ok()?;
    digits.parse::<u32>().ok().map(u64::from)
}

/// Returns the tokens of the query itself. For a query inside an EXPLAIN, PREPARE or DECLARE, the text may be the
/// client's whole string. The query is then in the statement that has its constants, or else in the first wrapper.
fn query_tokens<'t, 'a>(
    tokens: &'t [Token<'a>],
    constants: &[ConstantLocation],
) -> &'t [Token<'a>] {
    let statements = tokens.split(|token| token.is_any(&[";"]));
    let mut statements = statements.filter(|statement| !statement.is_empty());
    let first_constant = constants.first().map(|constant| constant.range.start);
    let has_constant = |statement: &&[Token]| {
        statement
            .iter()
            .any(|token| Some(token.start) == first_constant)
    };
    let is_wrapper = |statement: &&[Token]| statement[0].is_any(WRAPPERS);
    let found = statements.clone().find(has_constant);
    let found = found.or_else(|| statements.clone().find(is_wrapper));
    match found.or_else(|| statements.next()) {
        Some(statement) if is_wrapper(&statement) => wrapped_query(statement),
        statement => statement.unwrap_or_default(),
    }
}

fn wrapped_query<'t, 'a>(wrapper: &'t [Token<'a>]) -> &'t [Token<'a>] {
    let mut depth = 0;
    let starts_query = |pair: &[Token]| {
        depth += i32::from(pair[0].is_any(&["("])) - i32::from(pair[0].is_any(&[")"]));
        match pair[0].is_any(&["("]) {
            true => pair[1].is_any(QUERY_STARTS),
            // WITH is also in a cursor's WITH HOLD, and in the bracketed type of a parameter.
            false => depth == 0 && pair[0].is_any(QUERY_STARTS) && !pair[1].is_any(&["hold"]),
        }
    };
    &wrapper[wrapper.windows(2).position(starts_query).unwrap_or(0)..]
}

/// Returns, for each token, whether it is a number that is not a constant: a type modifier, or a column position in
/// GROUP BY or ORDER BY.
fn syntactic_numbers(tokens: &[Token]) -> Vec<bool> {
    let mut result = vec![false; tokens.len()];
    // Whether a list of such numbers is being read, here and outside each open bracket.
    let (mut is_in_list, mut outer) = (false, Vec::new());
    for (index, token) in tokens.iter().enumerate() {
        let follows = |words| {
            tokens[..index]
                .last()
                .is_some_and(|before| before.is_any(words))
        };
        if token.is_any(&["(", "["]) {
            outer.push(is_in_list);
            is_in_list = follows(TYPES_WITH_MODIFIERS);
        } else if token.is_any(&[")", "]"]) {
            is_in_list = outer.pop().unwrap_or(false);
        } else if token.is_any(&["by", "select", "returning"]) {
            is_in_list = token.is_any(&["by"]) && follows(&["group", "order"]);
        } else if token.kind == TokenKind::Number && is_in_list && follows(&["by", ",", "("]) {
            let next = tokens.get(index + 1);
            result[index] = next.is_none_or(|next| next.is_any(AFTER_POSITION));
        }
    }
    result
}
