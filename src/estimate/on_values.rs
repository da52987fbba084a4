//! A test of one column whose values are all kept. Trying it on each of them gives a set of ranks.

use std::time::Duration;

use monom_models::query::{Condition, ValueSet};

use super::constants::{Constants, SetConstant};
use super::left_out::{self, LeftOut};
use super::serving::ServingModel;
use super::trial::Outline;
use crate::pg::datum::Value;
use crate::pg::expr::Expr;
use crate::pg::formula::{Formula, Halt};
use crate::pg::root::Root;
use crate::store::dictionary::TypedDictionary;
use crate::store::trials::Truths;

/// For the second dictionary of a changed column, which has only the values of its statistics.
const NEW_VALUES_TIME: Duration = Duration::from_millis(2);

/// The values for which a formula has one of its three results.
pub struct TriedSet {
    formula: Formula,
    sought: Option<bool>,
    /// In the model's own dictionary.
    truths: Truths,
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
fn truths(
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

/// Gives [`left_out::NO_SET`] for a test that only the specimens can tell.
pub fn condition(
    root: Root,
    serving: &ServingModel,
    rel: u32,
    test: Expr,
    constants: &mut Constants,
) -> Result<Condition, LeftOut> {
    let outline = Outline::of(serving, rel, test)?;
    let column = match outline.columns[..] {
        [column] if serving.counts(column).is_exact() => column,
        _ => return Err(left_out::NO_SET),
    };
    let trial = outline.trial(root, serving, rel)?;
    let allowance = &mut constants.allowance;
    let truths = trial.remembered(&serving.bound.trials.on_values, allowance, |time_left| {
        truths(trial.formula, serving.dictionary(column), time_left)
    })?;
    // Under IS TRUE a set is taken as it is, with or without NULL.
    let mut result_is = |sought: Option<bool>| {
        let set = TriedSet {
            formula: trial.formula,
            sought,
            truths: truths.clone(),
        };
        Condition::IsTrue(Box::new(constants.within(column, SetConstant::Tried(set))))
    };
    Ok(Condition::Or(vec![
        result_is(Some(true)),
        Condition::And(vec![Condition::Unknown, result_is(None)]),
    ]))
}
