//! The file formats of cardinality estimation research, read from bytes and written to text.

mod entry;
mod mscn;
mod pairs;
mod predictions;
mod queries;
mod source;
mod sql;
mod text;

pub use entry::{Entry, OtherStatement, Queries};
pub use pairs::{Pair, read_pairs, renumber_pairs, write_pairs};
pub use predictions::read_predictions;
pub use queries::{Format, read_queries, write_query};
pub use source::{MAX_FILE_BYTES, MAX_LINES, Source};
pub use sql::write_sql;
