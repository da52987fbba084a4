//! The values of a dictionary that pass a formula.

use monom_models::query::ValueSet;

use super::evaluation_budget::Allowance;
use super::evaluator::Trial;
use crate::estimate::fallback::Fallback;
use crate::pg::catalog::value::Value;
use crate::store::model::dictionary::TypedDictionary;
use crate::store::model::result_cache::Truths;

/// The values for which a formula has one of its three results.
pub struct TriedSet {
    pub trial: Trial,
    pub sought: Option<bool>,
    /// In the model's own dictionary.
    pub truths: Truths,
}

impl TriedSet {
    pub fn in_model(&self) -> ValueSet {
        self.among(&self.truths)
    }

    /// For another dictionary of a changed column: that of its statistics, or of a sample of its pages.
    /// If the formula raises errors on those values, none of them is in the set.
    pub fn in_new(
        &self,
        dictionary: &TypedDictionary,
        allowance: &mut Allowance,
    ) -> Result<ValueSet, Fallback> {
        match truths(&self.trial, dictionary, allowance) {
            Err(Fallback::RaisesErrors) => Ok(self.among(&self.truths[..1])),
            truths => Ok(self.among(&truths?)),
        }
    }

    fn among(&self, truths: &[Option<bool>]) -> ValueSet {
        let passes: Vec<_> = truths.iter().map(|&truth| truth == self.sought).collect();
        ValueSet::of_passing(passes[0], &passes[1..])
    }
}

/// The result for NULL, and then for each value.
pub fn truths(
    trial: &Trial,
    dictionary: &TypedDictionary,
    allowance: &mut Allowance,
) -> Result<Truths, Fallback> {
    let values = &dictionary.values;
    trial.remembered(&dictionary.results, allowance, |time_left| {
        let mut truths = Vec::with_capacity(values.len() + 1);
        trial.formula.run(
            values.len() + 1,
            time_left,
            |row, _| Some(values.get(row.checked_sub(1)?)),
            |result| truths.push(result.map(Value::as_bool)),
        )?;
        Ok(truths.into())
    })
}
