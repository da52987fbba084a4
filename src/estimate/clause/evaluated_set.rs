//! The values of a dictionary that pass a formula.

use monom_models::query::ValueSet;

use super::evaluation_budget::EvaluationBudget;
use super::evaluator::Evaluator;
use crate::estimate::fallback::Fallback;
use crate::pg::catalog::Value;
use crate::store::model::dictionary::TypedDictionary;
use crate::store::model::result_cache::Truths;

/// The values for which a formula has one of its three results.
pub struct EvaluatedSet<'p> {
    pub evaluator: Evaluator<'p>,
    pub sought: Option<bool>,
    /// In the model's own dictionary.
    pub truths: Truths,
}

impl<'p> EvaluatedSet<'p> {
    pub fn in_model_dictionary(&self) -> ValueSet {
        self.among(&self.truths)
    }

    /// For another dictionary of a changed column: that of its statistics, or of a sample of its pages.
    /// If the formula raises errors on those values, none of them is in the set.
    pub fn in_dictionary(
        &self,
        dictionary: &TypedDictionary,
        allowance: &mut EvaluationBudget,
    ) -> Result<ValueSet, Fallback> {
        match truths(&self.evaluator, dictionary, allowance) {
            Err(Fallback::RaisesErrors) => Ok(self.among(&self.truths[..1])),
            truths => Ok(self.among(&truths?)),
        }
    }

    fn among(&self, truths: &[Option<bool>]) -> ValueSet {
        let passes: Vec<_> = truths.iter().map(|&truth| truth == self.sought).collect();
        ValueSet::from_test_results(passes[0], &passes[1..])
    }
}

/// The result for NULL, and then for each value.
pub fn truths(
    trial: &Evaluator,
    dictionary: &TypedDictionary,
    allowance: &mut EvaluationBudget,
) -> Result<Truths, Fallback> {
    let values = &dictionary.values;
    trial.cached(&dictionary.results, allowance, |time_left| {
        let mut truths = Vec::with_capacity(values.len() + 1);
        trial.expression.run(
            values.len() + 1,
            time_left,
            |row, _| Some(values.get(row.checked_sub(1)?)),
            |result| truths.push(result.map(Value::as_bool)),
        )?;
        Ok(truths.into())
    })
}
