//! Reads and writes the workload file formats used in cardinality estimation research.

mod cells;
mod contents;
mod mscn;
mod pairs;
mod predictions;
mod queries;
mod source;
mod sql;
mod table;
mod text;

pub use contents::{FileQuery, OtherStatement, QueryFile};
pub use pairs::{FilePair, PairPositions, read_pairs, write_pairs};
pub use predictions::read_predictions;
pub use queries::{Format, read_queries, write_query};
pub use source::{InputFile, MAX_FILE_BYTES, MAX_LINES};
pub use sql::write_sql;
