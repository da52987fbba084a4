//! The values of a dictionary that pass a formula.

use std::time::Duration;

use monom_models::query::ValueSet;

use crate::pg::datum::Value;
use crate::pg::formula::{Formula, Halt};
use crate::store::dictionary::TypedDictionary;
use crate::store::trials::Truths;

/// For another dictionary of a changed column: that of its statistics, or of a sample of its pages.
const NEW_VALUES_TIME: Duration = Duration::from_millis(2);

/// The values for which a formula has one of its three results.
pub struct TriedSet {
    pub formula: Formula,
    pub sought: Option<bool>,
    /// In the model's own dictionary.
    pub truths: Truths,
}

impl TriedSet {
    pub fn in_model(&self) -> ValueSet {
        self.among(&self.truths)
    }

    /// If the formula cannot be tried on them, it has the result for none.
    pub fn in_new(&self, dictionary: &TypedDictionary) -> ValueSet {
        let truths = truths(self.formula, dictionary, &mut { NEW_VALUES_TIME });
        self.among(truths.as_deref().unwrap_or(&self.truths[..1]))
    }

    fn among(&self, truths: &[Option<bool>]) -> ValueSet {
        let passes: Vec<_> = truths.iter().map(|&truth| truth == self.sought).collect();
        ValueSet::of_passing(passes[0], &passes[1..])
    }
}

/// The result for NULL, and then for each value.
pub fn truths(
    formula: Formula,
    dictionary: &TypedDictionary,
    allowance: &mut Duration,
) -> Result<Truths, Halt> {
    let values = &dictionary.values;
    let mut truths = Vec::with_capacity(values.len() + 1);
    formula.run(
        values.len() + 1,
        allowance,
        |row, _| Some(values.get(row.checked_sub(1)?)),
        |result| truths.push(result.map(Value::as_bool)),
    )?;
    Ok(truths.into())
}
