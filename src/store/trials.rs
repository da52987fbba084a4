//! What a connection keeps for trying formulas on a model's values: the specimens' values in their
//! types, and the results of recent trials.

use std::sync::Arc;

use monom_models::summary::Cell;
use monom_models::table::TableModel;
use monom_pipeline::database::READ_SETTINGS;
use once_cell::sync::OnceCell;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::dictionary::TypedDictionary;
use crate::pg::datum::Value;
use crate::pg::formula::Halt;
use crate::pg::owned_values::OwnedValues;
use crate::pg::{Oid, input, session, subtransaction};

const MOST_REMEMBERED: usize = 128;
const LONGEST_REMEMBERED_BYTES: usize = 16 << 10;

/// A formula's result for each value or row. `None` is NULL.
pub type Truths = Arc<[Option<bool>]>;

pub struct Trials {
    columns: Vec<OnceCell<Option<SpecimenColumn>>>,
    pub on_values: Remembered<Truths>,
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

/// A formula's text, and the model's columns that are its inputs.
#[derive(PartialEq, Eq, Hash)]
pub struct TrialKey {
    pub formula: Vec<u8>,
    pub columns: Vec<usize>,
}

pub struct Remembered<T>(Mutex<FxHashMap<TrialKey, Result<T, Halt>>>);

impl<T: Clone> Remembered<T> {
    pub fn get(&self, key: &TrialKey) -> Option<Result<T, Halt>> {
        self.0.lock().get(key).cloned()
    }

    pub fn insert(&self, key: TrialKey, outcome: Result<T, Halt>) {
        let mut outcomes = self.0.lock();
        if outcomes.len() == MOST_REMEMBERED {
            outcomes.clear();
        }
        if key.formula.len() <= LONGEST_REMEMBERED_BYTES {
            outcomes.insert(key, outcome);
        }
    }
}

impl Trials {
    pub(super) fn new(columns: usize) -> Self {
        Self {
            columns: (0..columns).map(|_| OnceCell::new()).collect(),
            on_values: Remembered(Mutex::default()),
            on_specimens: Remembered(Mutex::default()),
            rare_results: Remembered(Mutex::default()),
            rare_elements: Remembered(Mutex::default()),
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
            let in_gaps = session::with_scratch_memory(|| subtransaction::attempt(read)).ok()?;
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
