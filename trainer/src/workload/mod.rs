//! The user's workload files: finding and reading them, and preparing their queries for a model or for the server.

mod bind;
mod column_types;
mod dates;
mod flags;
mod joins;
mod paths;
mod read;
mod runnable;
mod stored;

pub use column_types::ColumnTypes;
pub use flags::WorkloadFiles;
pub use paths::format_of;
pub use read::Workload;
pub use runnable::{runnable_sql, runnable_text};
