//! A small cache of the results of evaluating expressions on a dictionary or a sample.

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::pg::optimizer::EvaluationError;

const MAX_ENTRIES: usize = 128;
const MAX_KEY_BYTES: usize = 16 << 10;

/// A clause's truth value for each value or row, where `None` is NULL.
pub type Truths = Arc<[Option<bool>]>;

/// An expression's serialised tree, and the model's columns that are its inputs.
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

    /// Caches a result, unless its expression is very long. A full cache is emptied first.
    pub fn insert(&self, key: EvaluationKey, result: Result<T, EvaluationError>) {
        let mut results = self.0.lock();
        if results.len() == MAX_ENTRIES {
            results.clear();
        }
        if key.expression.len() <= MAX_KEY_BYTES {
            results.insert(key, result);
        }
    }
}
