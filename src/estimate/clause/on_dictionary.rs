//! A test of one column whose values are all kept. Trying it on each of them gives a set of ranks.

use monom_models::query::Condition;

use super::constants::{Constants, SetConstant};
use super::evaluated_set::{EvaluatedSet, truths};
use super::evaluator::{ExprTemplate, Inputs};
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::nodes::Expr;
use crate::pg::optimizer::Root;

/// Gives [`Fallback::NotAComparison`] for a test that only the specimens can tell.
pub fn condition<'a, 'p: 'a>(
    root: Root<'p>,
    serving: &ServingModel,
    rel: u32,
    test: Expr<'p>,
    constants: &mut Constants<'a>,
) -> Result<Condition, Fallback> {
    let outline = ExprTemplate::of(serving, rel, test, Inputs::ColumnsAndExpressions)?;
    let column = match outline.columns[..] {
        [column] if serving.value_counts(column).is_exact() => column,
        _ => return Err(Fallback::NotAComparison),
    };
    let trial = outline.into_evaluator(root, serving, rel)?;
    let truths = truths(&trial, serving.dictionary(column), &mut constants.budget)?;
    // Under IS TRUE a set is taken as it is, with or without NULL.
    let mut result_is = |sought: Option<bool>| {
        let set = EvaluatedSet {
            evaluator: trial.clone(),
            sought,
            truths: truths.clone(),
        };
        Condition::IsTrue(Box::new(
            constants.within(column, SetConstant::Evaluated(set)),
        ))
    };
    Ok(Condition::Or(vec![
        result_is(Some(true)),
        Condition::And(vec![Condition::Unknown, result_is(None)]),
    ]))
}
