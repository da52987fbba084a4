//! What the commands do in a database: resolve and read tables, check privileges, and call the extension.

pub mod extension;
mod privileges;
pub mod subject;
