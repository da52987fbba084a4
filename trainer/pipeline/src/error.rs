//! What can go wrong in training, worded as PostgreSQL words its own errors.

use std::fmt;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The class of a failure; the extension maps it to an SQLSTATE.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    BadInput,
    UnknownColumn,
    UnknownTable,
    WrongKind,
    NotOwner,
    Limit,
    Unsupported,
    Interrupted,
    /// Another command needed a lock that training held.
    Locked,
    Internal,
}

/// A fact, with its cause and its remedy where they are known.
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

    /// A fault of ours, which the user cannot mend.
    pub fn internal(message: impl fmt::Display) -> Self {
        Self::new(Cause::Internal, message.to_string())
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self {
            detail: Some(detail.into()),
            ..self
        }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self {
            hint: Some(hint.into()),
            ..self
        }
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
