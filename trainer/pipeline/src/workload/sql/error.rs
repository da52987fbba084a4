//! Why SQL could not be parsed, and how sure it is that the server would reject it too.

use crate::workload::from_where::INVALID_SQL;

pub enum ParseError {
    /// A syntax error that any parser would report. The text says where, to follow "syntax error at".
    Invalid(String),
    /// A syntax error from sqlparser, which may only lack that part of PostgreSQL's grammar.
    NotUnderstood(String),
    /// Any other reason why the query is unusable.
    Refused(String),
}

impl From<String> for ParseError {
    fn from(reason: String) -> Self {
        Self::Refused(reason)
    }
}

/// Words the error as the reason why the query is unusable.
impl From<ParseError> for String {
    fn from(error: ParseError) -> Self {
        match error {
            ParseError::Invalid(position) => format!("{INVALID_SQL} {position}"),
            ParseError::NotUnderstood(cause) => format!("syntax error: {cause}"),
            ParseError::Refused(reason) => reason,
        }
    }
}
