//! What a connection keeps for trying formulas on a model's values: the specimens' values in their
//! types, and the results of recent trials.

use monom_models::summary::Cell;
use monom_models::table::TableModel;
use monom_pipeline::database::READ_SETTINGS;
use once_cell::sync::OnceCell;

use super::dictionary::TypedDictionary;
use super::result_cache::{ResultCache, Truths};
use crate::pg::Oid;
use crate::pg::backend::{fallible, session};
use crate::pg::base::memory;
use crate::pg::catalog::{OwnedValues, Value, input};

pub struct ValueSampleCache {
    columns: Vec<OnceCell<Option<ValueSampleColumn>>>,
    pub truths: ResultCache<Truths>,
    /// The rows that have one of a formula's rare results, or one of its results' rare elements.
    pub rare_results: ResultCache<f64>,
    pub rare_elements: ResultCache<f64>,
}

/// One column of the specimens.
pub struct ValueSampleColumn {
    cells: Vec<Cell>,
    in_gaps: OwnedValues,
}

impl ValueSampleCache {
    pub fn new(columns: usize) -> Self {
        Self {
            columns: (0..columns).map(|_| OnceCell::new()).collect(),
            truths: ResultCache::default(),
            rare_results: ResultCache::default(),
            rare_elements: ResultCache::default(),
        }
    }

    /// Parsed when first needed, which takes [`session::may_load`]. `None` if the specimens lack the
    /// column's values, or these no longer fit its type, which is `kind`.
    pub fn column(
        &self,
        model: &TableModel,
        column: usize,
        kind: Oid,
    ) -> Option<&ValueSampleColumn> {
        let parse = || {
            let specimens = model.value_sample()?;
            let cells = specimens.cells(column, &model.summary().marginals()[column])?;
            let texts = specimens.gap_values(column)?;
            let read =
                || session::with_settings(READ_SETTINGS, || input::parse(kind, texts.iter()));
            let in_gaps = memory::with_scratch(|_| fallible::attempt(read)).ok()?;
            Some(ValueSampleColumn { cells, in_gaps })
        };
        self.columns[column].get_or_init(parse).as_ref()
    }
}

impl ValueSampleColumn {
    /// `kept` is the column's dictionary.
    pub fn value<'a>(&'a self, row: usize, kept: &'a TypedDictionary) -> Option<Value<'a>> {
        match self.cells[row] {
            Cell::Null => None,
            Cell::InDictionary(index) => Some(kept.values.get(index.into())),
            Cell::InGap(index) => Some(self.in_gaps.get(index.into())),
        }
    }
}
