//! The results of the formulas that were last evaluated on some values.

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::pg::optimizer::EvaluationError;

const MOST_REMEMBERED: usize = 128;
const LONGEST_REMEMBERED_BYTES: usize = 16 << 10;

/// A formula's result for each value or row. `None` is NULL.
pub type Truths = Arc<[Option<bool>]>;

/// A formula's text, and the model's columns that are its inputs.
#[derive(PartialEq, Eq, Hash)]
pub struct EvaluationKey {
    pub expression: Vec<u8>,
    pub columns: Vec<usize>,
}

pub struct ResultCache<T>(Mutex<FxHashMap<EvaluationKey, Result<T, EvaluationError>>>);

impl<T> Default for ResultCache<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> ResultCache<T> {
    pub fn get(&self, key: &EvaluationKey) -> Option<Result<T, EvaluationError>> {
        self.0.lock().get(key).cloned()
    }

    pub fn insert(&self, key: EvaluationKey, outcome: Result<T, EvaluationError>) {
        let mut outcomes = self.0.lock();
        if outcomes.len() == MOST_REMEMBERED {
            outcomes.clear();
        }
        if key.expression.len() <= LONGEST_REMEMBERED_BYTES {
            outcomes.insert(key, outcome);
        }
    }
}
