//! The model file: one safetensors file that holds some tables' models and the joins among them.
//!
//! Its one metadata entry, `monom`, reads `<version> <checksum> <manifest>`. The checksum is the
//! CRC-32 of every other byte of the file, in eight hex digits; the manifest is JSON. Times appear
//! only in the manifest, so the same training gives the same tensors. Reading trusts nothing.

mod container;
mod joins;
mod table;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use self::container::{Reader, Writer};
pub use self::container::{VERSION, seal};
use crate::join::JoinModel;
use crate::table::TableModel;
use crate::{Invalid, limits, require};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("it is not a monom model file")]
    NotAModel,
    #[error("it has {0} bytes, and a model file may have {max}", max = limits::FILE_BYTES)]
    Oversized(usize),
    #[error("it is truncated")]
    Truncated,
    #[error("it has format version {0}, and this release of monom reads up to version {VERSION}")]
    Newer(u32),
    #[error("its checksum does not match its content")]
    Altered,
    #[error("its content is invalid: {0}")]
    Invalid(#[from] Invalid),
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    tables: Vec<table::Manifest>,
    joins: Option<joins::Manifest>,
}

#[derive(Clone, Debug, Default)]
pub struct ModelFile {
    pub tables: Vec<TableModel>,
    /// Its tables are found among `tables` by name; some may be absent.
    pub joins: Option<JoinModel>,
}

impl ModelFile {
    pub fn to_bytes(&self) -> Vec<u8> {
        write(&self.tables.iter().collect::<Vec<_>>(), self.joins.as_ref())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Damage> {
        if bytes.len() > limits::FILE_BYTES {
            return Err(Damage::Oversized(bytes.len()));
        }
        Self::from_shared(&Bytes::copy_from_slice(bytes))
    }

    /// The models go on using the file's memory.
    pub fn from_shared(bytes: &Bytes) -> Result<Self, Damage> {
        let (reader, manifest): (Reader, Manifest) = Reader::open(bytes)?;
        require(
            manifest.tables.len() <= limits::JOINED_TABLES,
            "it holds too many tables",
        )?;
        let tables = manifest
            .tables
            .into_iter()
            .enumerate()
            .map(|(at, own)| table::read(&reader, at, own));
        let file: Self = Self {
            tables: tables.collect::<Result<_, Invalid>>()?,
            joins: manifest
                .joins
                .map(|own| joins::read(&reader, own))
                .transpose()?,
        };
        for (at, model) in file.tables.iter().enumerate() {
            let repeated: bool = file.tables[..at]
                .iter()
                .any(|other| other.description.table == model.description.table);
            require(!repeated, "it holds one table twice")?;
            if let Some((joins, position)) = file.joins.as_ref().zip(file.join_position(model)) {
                require(
                    joins.schema().tables[position].fits(model.summary()),
                    "its joins do not fit its tables",
                )?;
            }
        }
        Ok(file)
    }

    /// Which of the joins' tables this is.
    pub fn join_position(&self, model: &TableModel) -> Option<usize> {
        self.joins
            .as_ref()?
            .schema()
            .tables
            .iter()
            .position(|joined| joined.table == model.description.table)
    }
}

/// The file for these models.
pub fn write(tables: &[&TableModel], joins: Option<&JoinModel>) -> Vec<u8> {
    let mut writer: Writer = Writer::default();
    let manifest: Manifest = Manifest {
        tables: tables
            .iter()
            .enumerate()
            .map(|(at, model)| table::write(&mut writer, at, model))
            .collect(),
        joins: joins.map(|model| joins::write(&mut writer, model)),
    };
    writer.finish(&manifest)
}
