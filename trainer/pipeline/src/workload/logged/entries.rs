//! Extracts the plannable statements from a script or from a server log.

use super::normalised::{PLANNABLE_WORDS, inner_query};
use crate::workload::lexer;
use crate::workload::script::{self, StatementKind};

/// The severity labels that separate a log line's prefix from its message.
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
pub struct LoggedStatement {
    pub sql: String,
    /// The statement's duration in milliseconds, if the log has it.
    pub ms: Option<f64>,
}

/// Returns the statements of a script or log, skipping utility commands and other log messages.
pub fn entries(text: &str) -> Vec<LoggedStatement> {
    let first = script::statements(text).next().unwrap_or_default();
    let may_be_log =
        script::statement_kind(first) == StatementKind::Unknown || first.starts_with("execute ");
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
        let statements = script::statements(script).map(inner_query);
        entries.extend(
            statements
                .filter(|sql| has_plan(sql))
                .map(|sql| LoggedStatement {
                    sql: sql.to_owned(),
                    ms: ms.take(),
                }),
        );
    }
    entries
}

fn has_plan(statement: &str) -> bool {
    let first = lexer::lexemes(statement).next();
    first.is_some_and(|first| first.is("(") || first.is_any(&PLANNABLE_WORDS))
}

/// Splits a log into messages, each starting at its severity label and including its continuation lines.
fn messages(log: &str) -> Vec<String> {
    let mut messages = Vec::<String>::new();
    for line in log.lines() {
        let starts = SEVERITIES.iter().filter_map(|severity| line.find(severity));
        let start = starts.min().filter(|_| !line.starts_with('\t'));
        match (start, messages.last_mut()) {
            (Some(start), _) => messages.push(line[start..].to_owned()),
            (None, Some(message)) => message.extend(["\n", line]),
            // A bare message, as copied from a CSV or JSON log.
            (None, None) => messages.push(format!("LOG: {line}")),
        }
    }
    messages
}

/// Returns the SQL and the duration in milliseconds of a log message that reports a statement. `parse` and `bind`
/// messages are skipped, since the `execute` message repeats their SQL.
fn statement_of(message: &str) -> Option<(&str, Option<f64>)> {
    if let Some(failed) = message.strip_prefix("STATEMENT: ") {
        return Some((failed, None));
    }
    let mut rest = message.strip_prefix("LOG: ")?.trim_start();
    // A verbose log includes the SQLSTATE.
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
