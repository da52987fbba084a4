//! A whole file: its models, and the checks that they belong together.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::container::{Checked, Reader, Writer};
use super::damage::Damage;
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
    /// Its tables are found among `tables` by name; some may be absent.
    pub joins: Option<JoinModel>,
}

impl ModelFile {
    pub fn to_bytes(&self) -> Vec<u8> {
        write(&self.tables.iter().collect::<Vec<_>>(), self.joins.as_ref())
    }

    /// Reads a copy of the bytes. Whatever they are, it gives usable models or says what is wrong.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Damage> {
        if bytes.len() > limits::FILE_BYTES {
            return Err(Damage::Oversized(bytes.len()));
        }
        Self::from_shared(&Bytes::copy_from_slice(bytes), Checked::Never)
    }

    /// The models go on using the file's memory.
    pub fn from_shared(bytes: &Bytes, checked: Checked) -> Result<Self, Damage> {
        let (reader, manifest) = Reader::open::<Manifest>(bytes, checked)?;
        require(
            manifest.tables.len() <= limits::CONNECTED_TABLES,
            "it holds too many tables",
        )?;
        let tables = manifest
            .tables
            .into_iter()
            .enumerate()
            .map(|(at, entry)| table::read(&reader, at, entry));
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

    /// No table appears twice, and the joins were trained with these very summaries.
    fn check(&self) -> Result<(), Invalid> {
        for (at, model) in self.tables.iter().enumerate() {
            let is_same_table =
                |other: &TableModel| other.description.table == model.description.table;
            require(
                !self.tables[..at].iter().any(is_same_table),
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
    let mut writer = Writer::default();
    let manifest = Manifest {
        tables: tables
            .iter()
            .enumerate()
            .map(|(at, model)| table::write(&mut writer, at, model))
            .collect(),
        joins: joins.map(|model| joins::write(&mut writer, model)),
    };
    writer.finish(&manifest)
}
