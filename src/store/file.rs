//! A stored model file, parsed.

use std::ops::Deref;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use monom_models::file::ModelFile;
use monom_models::join::JoinModel;
use monom_models::table::TableModel;
use monom_pipeline::error::{Cause, Error};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::dictionary::TypedDictionary;
use super::tables::field;
use crate::pg::store_row::FoundRow;
use crate::pg::{Oid, catalog, report, subtransaction};

pub struct ParsedFile {
    /// Or what is wrong with it.
    pub contents: Result<ModelFile, String>,
    pub bytes: usize,
    /// By column. Those of built-in types outlast any change to the table.
    pub(super) dictionaries: Mutex<FxHashMap<usize, Arc<TypedDictionary>>>,
    pub(super) last_used: AtomicU64,
}

impl ParsedFile {
    /// Warns if the file, which is stored for `relation`, is damaged.
    pub(super) fn read(row: &FoundRow, relation: Oid) -> Self {
        let read = || {
            let bytes = row.bytes(field::MODEL).unwrap_or_default();
            (
                ModelFile::from_shared(&bytes).map_err(|damage| damage.to_string()),
                bytes.len(),
            )
        };
        let (contents, bytes) = subtransaction::attempt(read).unwrap_or_else(|why| (Err(why), 0));
        if let Err(damage) = &contents {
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
        }
        Self {
            contents,
            bytes,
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
    pub(super) fn new(file: Arc<ParsedFile>) -> Option<Self> {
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
