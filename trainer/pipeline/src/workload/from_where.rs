//! Finds a query's FROM and WHERE from its lexemes alone, so that sqlparser need not understand the rest of it.

use super::lexer::{self, Kind, Lexeme};
use super::reason::{Usable, excerpt, refuse};

/// The maximum length of one query's text.
pub const MAX_BYTES: usize = 1 << 20;
/// The prefix of a reason which says that the SQL is invalid for any parser, not merely unsupported by sqlparser.
pub const INVALID_SQL: &str = "syntax error at";

/// Clauses after WHERE, which do not change the rows of FROM and WHERE.
const LATER_CLAUSES: &[&str] = &[
    "group", "having", "window", "order", "limit", "offset", "fetch", "for",
];
/// Lexemes after which a reserved word does not start a clause.
const BEFORE_NAMES: &[&str] = &[".", "as", "distinct", "collation"];
/// Lexemes after which a value is expected.
const BEFORE_VALUES: &[&str] = &["(", ",", "and", "between", "like", "ilike"];

/// The lexemes of the clauses that determine which rows a SELECT reads.
pub struct FromWhere<'a> {
    /// The WITH clause, if any.
    pub with: Vec<Lexeme<'a>>,
    /// The lexemes after the keyword FROM, up to the end of the WHERE clause.
    pub from: Vec<Lexeme<'a>>,
}

impl<'a> FromWhere<'a> {
    /// Finds the clauses of one SELECT, with or without a semicolon. Refuses set operations and parameters.
    pub fn of(text: &'a str) -> Usable<Self> {
        let all = checked_lexemes(text)?;
        let mut statements = all
            .split(|lexeme| lexeme.is(";"))
            .filter(|part| !part.is_empty());
        let query = without_outer_brackets(statements.next().unwrap_or_default());
        if statements.next().is_some() {
            return refuse("it has more than one statement");
        }
        let keywords = top_level_words(query);
        let find = |words: &[&str], start: usize| {
            keywords
                .iter()
                .copied()
                .find(|&index| index >= start && query[index].is_any(words))
        };
        if find(&["union", "intersect", "except"], 0).is_some() {
            return refuse("it has a set operation");
        }
        let is_plain = |&select: &usize| select == 0 || is_read_only_with(&query[..select]);
        let select = find(&["select"], 0)
            .filter(is_plain)
            .ok_or("it is not a plain SELECT")?;
        let from = find(&["from"], select).ok_or("it has no FROM clause")?;
        let end = find(LATER_CLAUSES, from).unwrap_or(query.len());
        let clauses = Self {
            with: query[..select].to_vec(),
            from: query[from + 1..end].to_vec(),
        };
        match find_parameter(&clauses.with).or(find_parameter(&clauses.from)) {
            Some(placeholder) => refuse(format!(
                "it has the parameter `{}`, which is not a literal",
                excerpt(placeholder)
            )),
            None => Ok(clauses),
        }
    }

    /// Returns a query that counts the rows of FROM and WHERE as written.
    pub fn counting_sql(&self) -> String {
        self.select_sql("pg_catalog.count(*)")
    }

    /// Returns a query that selects `list` from FROM and WHERE as written. Strings with backslashes become `E''`
    /// strings, so that their ends do not depend on `standard_conforming_strings`, which a query may change.
    pub fn select_sql(&self, list: &str) -> String {
        let escaped = |lexeme: &Lexeme| {
            let is_ambiguous = lexeme.text.starts_with('\'') && lexeme.text.contains('\\');
            is_ambiguous.then(|| format!(" E{}", lexeme.text.replace('\\', "\\\\")))
        };
        let [with, from] = [&self.with, &self.from].map(|part| lexer::join(part, escaped));
        format!("{with} SELECT {list} FROM {from}")
    }
}

/// Lexes `text`, refusing it if it is too long, contains NUL, or leaves a quote or comment unclosed.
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
            "{INVALID_SQL} `{}`, which is not closed",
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

/// Returns the indexes of the words outside all brackets that may start a clause.
fn top_level_words(query: &[Lexeme]) -> Vec<usize> {
    let mut depth = 0;
    let is_outer = |&index: &usize| {
        depth += query[index].nesting();
        let is_name = query[..index]
            .last()
            .is_some_and(|before| before.is_any(BEFORE_NAMES));
        depth == 0 && query[index].kind == Kind::Word && !is_name
    };
    (0..query.len()).filter(is_outer).collect()
}

/// Whether `clause` is a WITH clause with no data-modifying statement in it.
fn is_read_only_with(clause: &[Lexeme]) -> bool {
    let writes = |run: &[Lexeme]| match run {
        [first, second] if second.is("into") => first.is_any(&["insert", "merge"]),
        [first, second] if second.is("from") => first.is("delete"),
        [first, second] => first.is("(") && second.is("update"),
        _ => false,
    };
    clause[0].is("with") && !clause.windows(2).any(writes)
}

/// Returns the first parameter placeholder: `$1`, or a driver's `?`, `%s` or `:name`.
fn find_parameter<'a>(lexemes: &[Lexeme<'a>]) -> Option<&'a str> {
    let placeholder_in = |run: &[Lexeme<'a>]| {
        let (before, lexeme) = (run[0], run[1]);
        let expects_value = before.kind == Kind::Operator || before.is_any(BEFORE_VALUES);
        let comparison = lexeme.text.strip_suffix(['?', '%']);
        let is_placeholder = lexeme.kind == Kind::Parameter
            || (expects_value && lexeme.is_any(&["?", "%", ":"]))
            || comparison
                .is_some_and(|sign| ["=", "<>", "!=", "<", "<=", ">=", ">"].contains(&sign));
        is_placeholder.then_some(lexeme.text)
    };
    lexemes.windows(2).find_map(placeholder_in)
}
