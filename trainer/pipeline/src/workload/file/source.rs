//! An input file's bytes, and errors that name a line of it.

use std::fmt::Display;

use crate::error::{Cause, Error};

pub const MAX_FILE_BYTES: usize = 512 << 20;
pub const MAX_LINES: usize = 2_000_000;

/// A file's content, with its name for messages.
pub struct InputFile<'a> {
    pub name: &'a str,
    pub bytes: &'a [u8],
}

impl InputFile<'_> {
    pub(super) fn error(&self, line: usize, cause: impl Display) -> Error {
        Error::bad_input(format!("{}, line {line}: {cause}", self.name))
    }

    pub(super) fn too_many(&self, line: usize, what: &str) -> Error {
        let error = self.error(line, format!("the file has more than {MAX_LINES} {what}"));
        Error {
            cause: Cause::Limit,
            ..error
        }
    }
}
