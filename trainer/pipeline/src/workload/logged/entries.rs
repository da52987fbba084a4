//! The queries in a script, or in lines of a server's log.

use super::normalised::{QUERY_WORDS, unwrapped};
use crate::workload::lexer;
use crate::workload::script::{self, Verb};

/// What comes between a line's prefix and its message.
const SEVERITIES: [&str; 10] = [
    "LOG: ",
    "STATEMENT: ",
    "DETAIL: ",
    "ERROR: ",
    "HINT: ",
    "CONTEXT: ",
    "WARNING: ",
    "FATAL: ",
    "QUERY: ",
    "LOCATION: ",
];

#[derive(Debug, PartialEq)]
pub struct Entry {
    pub sql: String,
    /// Its duration, if the log gives one.
    pub ms: Option<f64>,
}

/// Leaves out commands that have no plan, and a log's other messages.
pub fn entries(text: &str) -> Vec<Entry> {
    let first = script::statements(text).next().unwrap_or_default();
    let may_be_log = script::verb(first) == Verb::Unknown || first.starts_with("execute ");
    let messages = if may_be_log {
        messages(text)
    } else {
        Vec::new()
    };
    let mut scripts: Vec<_> = messages
        .iter()
        .filter_map(|message| statement_of(message))
        .collect();
    if scripts.is_empty() {
        scripts.push((text, None));
    }
    let mut entries = Vec::new();
    for (script, mut ms) in scripts {
        let statements = script::statements(script).map(unwrapped);
        entries.extend(statements.filter(|sql| has_plan(sql)).map(|sql| Entry {
            sql: sql.to_owned(),
            ms: ms.take(),
        }));
    }
    entries
}

fn has_plan(statement: &str) -> bool {
    let first = lexer::lexemes(statement).next();
    first.is_some_and(|first| first.is("(") || first.is_any(&QUERY_WORDS))
}

/// Each from its severity on. A message goes on over the lines that start none.
fn messages(log: &str) -> Vec<String> {
    let mut messages = Vec::<String>::new();
    for line in log.lines() {
        let starts = SEVERITIES.iter().filter_map(|severity| line.find(severity));
        let start = starts.min().filter(|_| !line.starts_with('\t'));
        match (start, messages.last_mut()) {
            (Some(start), _) => messages.push(line[start..].to_owned()),
            (None, Some(message)) => message.extend(["\n", line]),
            // The message alone, as a CSV or JSON log has it.
            (None, None) => messages.push(format!("LOG: {line}")),
        }
    }
    messages
}

/// A message's SQL and its milliseconds. The lines for parsing and binding repeat that for executing.
fn statement_of(message: &str) -> Option<(&str, Option<f64>)> {
    if let Some(failed) = message.strip_prefix("STATEMENT: ") {
        return Some((failed, None));
    }
    let mut rest = message.strip_prefix("LOG: ")?.trim_start();
    // A verbose log gives the SQLSTATE.
    rest = rest.strip_prefix("00000: ").unwrap_or(rest);
    let mut ms = None;
    if let Some((number, after)) = rest
        .strip_prefix("duration: ")
        .and_then(|timed| timed.split_once(" ms"))
    {
        ms = number
            .parse()
            .ok()
            .filter(|ms: &f64| (0.0..1e15).contains(ms));
        rest = after.trim_start();
    }
    let (kind, sql) = rest.split_once(": ")?;
    (kind == "statement" || kind.starts_with("execute ")).then_some((sql, ms))
}
