//! Training's error type, with a message, detail and hint as in PostgreSQL's own errors.

use std::fmt;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The class of a failure; the extension maps it to an SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    BadInput,
    UnknownColumn,
    UnknownTable,
    /// The relation is of a kind, or in a state, that does not allow the operation.
    WrongKind,
    InsufficientPrivilege,
    Limit,
    Unsupported,
    Interrupted,
    /// Another command needed a lock that training held.
    Locked,
    Internal,
}

/// An error, with its DETAIL and HINT where they are known.
#[derive(Clone, Debug)]
pub struct Error {
    pub cause: Cause,
    pub message: String,
    pub detail: Option<String>,
    pub hint: Option<String>,
}

impl Error {
    pub fn new(cause: Cause, message: impl Into<String>) -> Self {
        Self {
            cause,
            message: message.into(),
            detail: None,
            hint: None,
        }
    }

    pub fn bad_input(message: impl Into<String>) -> Self {
        Self::new(Cause::BadInput, message)
    }

    /// Builds an error for a bug in monom, which the user cannot fix.
    pub fn internal(message: impl fmt::Display) -> Self {
        Self::new(Cause::Internal, message.to_string())
    }

    pub fn detail(mut self, detail: impl Into<String>) -> Self {
        self.detail = Some(detail.into());
        self
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.message)?;
        for (label, text) in [("DETAIL", &self.detail), ("HINT", &self.hint)] {
            if let Some(text) = text {
                write!(out, "\n{label}:  {text}")?;
            }
        }
        Ok(())
    }
}

impl std::error::Error for Error {}

impl From<candle_core::Error> for Error {
    fn from(error: candle_core::Error) -> Self {
        Self::internal(error)
    }
}
