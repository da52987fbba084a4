//! The file formats of cardinality estimation research, read from bytes and written to text.

mod mscn;
mod pairs;
mod predictions;
mod queries;
mod text;

use std::fmt::Display;

pub use pairs::{Pair, read_pairs, renumber_pairs, write_pairs};
pub use predictions::read_predictions;
pub use queries::{Entry, Format, read_queries, write_query};

use crate::error::{Cause, Error};

pub const MAX_FILE_BYTES: usize = 512 << 20;
pub const MAX_LINES: usize = 2_000_000;

/// A file's content, with its name for messages.
pub struct Source<'a> {
    pub name: &'a str,
    pub bytes: &'a [u8],
}

impl Source<'_> {
    fn error(&self, line: usize, cause: impl Display) -> Error {
        Error::new(
            Cause::BadInput,
            format!("{}, line {line}: {cause}", self.name),
        )
    }
}
