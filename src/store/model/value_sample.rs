//! What a connection keeps for trying formulas on a model's values: the specimens' values in their
//! types, and the results of recent trials.

use monom_models::summary::Cell;
use monom_models::table::TableModel;
use monom_pipeline::database::READ_SETTINGS;
use once_cell::sync::OnceCell;

use super::dictionary::TypedDictionary;
use super::result_cache::{Remembered, Truths};
use crate::pg::Oid;
use crate::pg::backend::{fallible, session};
use crate::pg::catalog::input;
use crate::pg::catalog::owned_values::OwnedValues;
use crate::pg::catalog::value::Value;

pub struct Trials {
    columns: Vec<OnceCell<Option<SpecimenColumn>>>,
    pub on_specimens: Remembered<Truths>,
    /// The rows that have one of a formula's rare results, or one of its results' rare elements.
    pub rare_results: Remembered<f64>,
    pub rare_elements: Remembered<f64>,
}

/// One column of the specimens.
pub struct SpecimenColumn {
    cells: Vec<Cell>,
    in_gaps: OwnedValues,
}

impl Trials {
    pub fn new(columns: usize) -> Self {
        Self {
            columns: (0..columns).map(|_| OnceCell::new()).collect(),
            on_specimens: Remembered::default(),
            rare_results: Remembered::default(),
            rare_elements: Remembered::default(),
        }
    }

    /// Parsed when first needed, which takes [`session::may_load`]. `None` if the specimens lack the
    /// column's values, or these no longer fit its type, which is `kind`.
    pub fn specimens(
        &self,
        model: &TableModel,
        column: usize,
        kind: Oid,
    ) -> Option<&SpecimenColumn> {
        let parse = || {
            let specimens = model.specimens()?;
            let cells = specimens.cells(column, &model.summary().marginals()[column])?;
            let texts = specimens.gap_values(column)?;
            let read =
                || session::with_settings(READ_SETTINGS, || input::parse(kind, texts.iter()));
            let in_gaps = session::with_scratch_memory(|| fallible::attempt(read)).ok()?;
            Some(SpecimenColumn { cells, in_gaps })
        };
        self.columns[column].get_or_init(parse).as_ref()
    }
}

impl SpecimenColumn {
    /// `kept` is the column's dictionary.
    pub fn value(&self, row: usize, kept: &TypedDictionary) -> Option<Value> {
        match self.cells[row] {
            Cell::Null => None,
            Cell::Kept(index) => Some(kept.values.get(index.into())),
            Cell::InGap(index) => Some(self.in_gaps.get(index.into())),
        }
    }
}
