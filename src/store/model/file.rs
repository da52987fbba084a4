//! A stored model file, parsed from its mapped copy or else from its row in the store.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;
use monom_models::file::{Checked, ModelFile};
use monom_models::join::JoinModel;
use monom_models::table::TableModel;
use monom_pipeline::error::Error;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::dictionary::TypedDictionary;
use crate::pg::access::{FoundRow, RowKey};
use crate::pg::backend::fallible;
use crate::pg::base::report;
use crate::pg::{Oid, catalog};
use crate::store::persist::mapped_copies;
use crate::store::persist::tables::field;

pub struct ParsedFile {
    /// The models in the file, or how it is damaged.
    pub contents: Result<ModelFile, String>,
    pub bytes: usize,
    /// A hash of the file's TOAST pointer, which tells it from the files that were stored before it.
    pub value_hash: u32,
    /// The parsed dictionaries of built-in types, by column. They stay valid through any change to the table.
    pub dictionaries: Mutex<FxHashMap<usize, Arc<TypedDictionary>>>,
    /// The cache's clock when the file was last used.
    pub last_used: AtomicU64,
}

impl ParsedFile {
    /// Reads the file in a row of the store. If it is damaged, a warning names `relation`.
    pub fn read(row: &FoundRow, key: RowKey<'_>, relation: Oid) -> Self {
        let value = row.value_id(field::MODEL);
        let copy = value.and_then(|value| Self::from_copy(mapped_copies::open(key, value)?));
        let mut file = copy.unwrap_or_else(|| Self::from_row(row, key, relation));
        file.value_hash = value.map_or(1, |value| crc32fast::hash(&value));
        file
    }

    fn from_copy(copy: Bytes) -> Option<Self> {
        Some(Self::parse(&copy, Checked::Already)).filter(|file| file.contents.is_ok())
    }

    /// Detoasts and checks the file, and then tries to make a mapped copy and use that instead.
    fn from_row(row: &FoundRow, key: RowKey<'_>, relation: Oid) -> Self {
        let read = || {
            let bytes = row.bytes(field::MODEL).unwrap_or_default();
            (Self::parse(&bytes, Checked::NotYet), bytes)
        };
        let (file, bytes) =
            fallible::attempt(read).unwrap_or_else(|why| (Self::new(Err(why), 0), Bytes::new()));
        if let Err(damage) = &file.contents {
            let table = catalog::relation_name(relation);
            let message = format!("the stored model of \"{table}\" is damaged");
            let detail = format!("PostgreSQL's own estimates are used, because {damage}.");
            let hint = "Train the table again, or remove the model with monom_drop().";
            report::warning(&Error::internal(message).detail(detail).hint(hint));
            return file;
        }
        // A rollback would leave the copy behind.
        let value = row.value_id(field::MODEL).filter(|_| !row.is_uncommitted());
        let copy = fallible::try_load(|| mapped_copies::add(key, value?, &bytes));
        copy.flatten().and_then(Self::from_copy).unwrap_or(file)
    }

    fn parse(bytes: &Bytes, checked: Checked) -> Self {
        let contents = ModelFile::from_shared(bytes, checked);
        Self::new(contents.map_err(|damage| damage.to_string()), bytes.len())
    }

    fn new(contents: Result<ModelFile, String>, bytes: usize) -> Self {
        Self {
            contents,
            bytes,
            value_hash: 0,
            dictionaries: Mutex::default(),
            last_used: AtomicU64::default(),
        }
    }

    /// Returns the model in a file that should hold exactly one table's.
    pub fn table(&self) -> Result<&TableModel, String> {
        match self.contents.as_ref().map(|file| file.tables.as_slice()) {
            Ok([model]) => Ok(model),
            Ok(_) => Err("the stored model is damaged: it is not one table's".to_owned()),
            Err(damage) => Err(format!("the stored model is damaged: {damage}")),
        }
    }

    fn joins(&self) -> Option<&JoinModel> {
        self.contents.as_ref().ok()?.joins.as_ref()
    }
}

/// A parsed file that is known to hold a join model.
#[derive(Clone)]
pub struct JoinFile(Arc<ParsedFile>);

impl JoinFile {
    pub fn new(file: Arc<ParsedFile>) -> Option<Self> {
        file.joins().is_some().then_some(Self(file))
    }

    pub fn parsed(&self) -> &Arc<ParsedFile> {
        &self.0
    }
}

impl Deref for JoinFile {
    type Target = JoinModel;

    fn deref(&self) -> &JoinModel {
        self.0.joins().expect("checked when it was made")
    }
}
