//! A test of one column whose values are all kept. Trying it on each of them gives a set of ranks.

use monom_models::query::Condition;

use super::constants::{Constants, SetConstant};
use super::evaluated_set::{TriedSet, truths};
use super::evaluator::{Inputs, Outline};
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::nodes::expr::Expr;
use crate::pg::optimizer::root::Root;

/// Gives [`Fallback::NotAComparison`] for a test that only the specimens can tell.
pub fn condition(
    root: Root,
    serving: &ServingModel,
    rel: u32,
    test: Expr,
    constants: &mut Constants,
) -> Result<Condition, Fallback> {
    let outline = Outline::of(serving, rel, test, Inputs::ColumnsAndExpressions)?;
    let column = match outline.columns[..] {
        [column] if serving.counts(column).is_exact() => column,
        _ => return Err(Fallback::NotAComparison),
    };
    let trial = outline.trial(root, serving, rel)?;
    let truths = truths(&trial, serving.dictionary(column), &mut constants.allowance)?;
    // Under IS TRUE a set is taken as it is, with or without NULL.
    let mut result_is = |sought: Option<bool>| {
        let set = TriedSet {
            trial: trial.clone(),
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
