//! The model file: one safetensors file that holds the models of some tables and of the joins among them.
//!
//! The file's one metadata entry, `monom`, reads `<version> <checksum> <manifest>`. The checksum is the CRC-32 of all
//! the file's other bytes, in eight hex digits; the manifest is JSON. Times appear only in the manifest, so the same
//! training yields the same tensors. The reader treats every file as untrusted.
//!
//! Version 1 has a tensor for each array of each column, where version 2 concatenates the columns' arrays.

mod container;
mod envelope;
mod error;
mod joins;
mod model_file;
mod summary;
mod table;

pub use container::Checked;
pub use envelope::{VERSION, seal};
pub use error::FileError;
pub use model_file::{ModelFile, write};
