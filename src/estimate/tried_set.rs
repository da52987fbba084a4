//! The values of a dictionary that pass a formula.

use monom_models::query::ValueSet;

use super::allowance::Allowance;
use super::left_out::{self, LeftOut};
use super::trial::Trial;
use crate::pg::datum::Value;
use crate::store::dictionary::TypedDictionary;
use crate::store::remembered::Truths;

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
    ) -> Result<ValueSet, LeftOut> {
        match truths(&self.trial, dictionary, allowance) {
            Err(left_out::FAILS) => Ok(self.among(&self.truths[..1])),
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
) -> Result<Truths, LeftOut> {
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
