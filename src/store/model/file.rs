//! A stored model file, parsed.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;
use monom_models::file::{Checked, ModelFile};
use monom_models::join::JoinModel;
use monom_models::table::TableModel;
use monom_pipeline::error::{Cause, Error};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::dictionary::TypedDictionary;
use crate::pg::access::{FoundRow, RowKey, ValueId};
use crate::pg::backend::fallible;
use crate::pg::base::report;
use crate::pg::{Oid, catalog};
use crate::store::persist::mapped_copies;
use crate::store::persist::tables::field;

pub struct ParsedFile {
    /// Or what is wrong with it.
    pub contents: Result<ModelFile, String>,
    pub bytes: usize,
    /// Tells it from the files that were stored before it.
    pub identity: u32,
    /// By column. Those of built-in types outlast any change to the table.
    pub dictionaries: Mutex<FxHashMap<usize, Arc<TypedDictionary>>>,
    pub last_used: AtomicU64,
}

impl ParsedFile {
    /// Warns if the file, which is stored for `relation`, is damaged.
    pub fn read(row: &FoundRow, key: RowKey<'_>, relation: Oid) -> Self {
        let value = row.value_id(field::MODEL);
        Self {
            identity: value.map_or(1, |value| crc32fast::hash(&value)),
            ..Self::from_copy_or_row(row, key, value, relation)
        }
    }

    fn from_copy_or_row(
        row: &FoundRow,
        key: RowKey<'_>,
        value: Option<ValueId>,
        relation: Oid,
    ) -> Self {
        let of_copy = |copy: Bytes| {
            Some(Self::of(&copy, Checked::Before)).filter(|file| file.contents.is_ok())
        };
        if let Some(file) = value.and_then(|value| of_copy(mapped_copies::open(key, value)?)) {
            return file;
        }
        let read = || {
            let bytes = row.bytes(field::MODEL).unwrap_or_default();
            (Self::of(&bytes, Checked::Never), bytes)
        };
        let (file, bytes) =
            fallible::attempt(read).unwrap_or_else(|why| (Self::new(Err(why), 0), Bytes::new()));
        if let Err(damage) = &file.contents {
            let message = format!(
                "the stored model of \"{}\" is damaged",
                catalog::relation_name(relation)
            );
            report::warning(
                &Error::new(Cause::Internal, message)
                    .detail(format!(
                        "PostgreSQL's own estimates are used, because {damage}."
                    ))
                    .hint("Train the table again, or remove the model with monom_drop()."),
            );
            return file;
        }
        // A rollback would leave the copy behind.
        let value = value.filter(|_| !row.is_uncommitted());
        let copy = fallible::try_load(|| mapped_copies::add(key, value?, &bytes));
        copy.flatten().and_then(of_copy).unwrap_or(file)
    }

    fn of(bytes: &Bytes, checked: Checked) -> Self {
        let contents = ModelFile::from_shared(bytes, checked);
        Self::new(contents.map_err(|damage| damage.to_string()), bytes.len())
    }

    fn new(contents: Result<ModelFile, String>, bytes: usize) -> Self {
        Self {
            contents,
            bytes,
            identity: 0,
            dictionaries: Mutex::default(),
            last_used: AtomicU64::default(),
        }
    }

    /// The one table's model that it holds.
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

/// A parsed file that holds joins.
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
