//! A whole file: its models, and the checks that they belong together.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::container::{Checked, Reader, Writer};
use super::error::FileError;
use super::{joins, table};
use crate::join::JoinModel;
use crate::table::TableModel;
use crate::{Invalid, limits, require};

#[derive(Serialize, Deserialize)]
struct Manifest {
    tables: Vec<table::Manifest>,
    joins: Option<joins::Manifest>,
}

#[derive(Clone, Debug, Default)]
pub struct ModelFile {
    pub tables: Vec<TableModel>,
    /// The join model, whose tables are matched to `tables` by name; some may be absent.
    pub joins: Option<JoinModel>,
}

impl ModelFile {
    pub fn to_bytes(&self) -> Vec<u8> {
        write(&self.tables.iter().collect::<Vec<_>>(), self.joins.as_ref())
    }

    /// Reads models from a copy of the bytes. For any input, returns usable models or says what is wrong.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, FileError> {
        if bytes.len() > limits::FILE_BYTES {
            return Err(FileError::Oversized(bytes.len()));
        }
        Self::from_shared(&Bytes::copy_from_slice(bytes), Checked::NotYet)
    }

    /// Reads models that keep pointing into `bytes`, without copying. [`Checked::Already`] skips the checks that touch every page.
    pub fn from_shared(bytes: &Bytes, checked: Checked) -> Result<Self, FileError> {
        let (reader, manifest) = Reader::open::<Manifest>(bytes, checked)?;
        require(
            manifest.tables.len() <= limits::CONNECTED_TABLES,
            "it holds too many tables",
        )?;
        let tables = manifest
            .tables
            .into_iter()
            .enumerate()
            .map(|(index, entry)| table::read(&reader, index, entry));
        let file = Self {
            tables: tables.collect::<Result<_, Invalid>>()?,
            joins: manifest
                .joins
                .map(|entry| joins::read(&reader, entry))
                .transpose()?,
        };
        file.check()?;
        Ok(file)
    }

    /// Checks that no table appears twice, and that the join model matches each table's summary.
    fn check(&self) -> Result<(), Invalid> {
        for (index, model) in self.tables.iter().enumerate() {
            let is_same_table =
                |other: &TableModel| other.description.table == model.description.table;
            require(
                !self.tables[..index].iter().any(is_same_table),
                "it holds one table twice",
            )?;
            if let Some((joins, position)) = self.joins.as_ref().zip(self.join_position(model)) {
                require(
                    joins.schema().tables[position].fits(model.summary()),
                    "its joins do not fit its tables",
                )?;
            }
        }
        Ok(())
    }

    /// Returns the index of a model's table among the join model's tables.
    pub fn join_position(&self, model: &TableModel) -> Option<usize> {
        let mut tables = self.joins.as_ref()?.schema().tables.iter();
        tables.position(|joined| joined.table == model.description.table)
    }
}

/// Serialises the models as one file.
pub fn write(tables: &[&TableModel], joins: Option<&JoinModel>) -> Vec<u8> {
    let mut writer = Writer::default();
    let manifest = Manifest {
        tables: tables
            .iter()
            .enumerate()
            .map(|(index, model)| table::write(&mut writer, index, model))
            .collect(),
        joins: joins.map(|model| joins::write(&mut writer, model)),
    };
    writer.finish(&manifest)
}
