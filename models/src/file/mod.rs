//! The model file: one safetensors file that holds some tables' models and the joins among them.
//!
//! Its one metadata entry, `monom`, reads `<version> <checksum> <manifest>`. The checksum is the
//! CRC-32 of every other byte of the file, in eight hex digits; the manifest is JSON. Times appear
//! only in the manifest, so the same training gives the same tensors. Reading trusts nothing.
//!
//! Version 1 has a tensor for each part of each column, where version 2 has one for each part.

mod container;
mod damage;
mod envelope;
mod joins;
mod model_file;
mod summary;
mod table;

pub use container::Checked;
pub use damage::Damage;
pub use envelope::{VERSION, seal};
pub use model_file::{ModelFile, write};
