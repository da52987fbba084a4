//! Evaluates a clause that cannot be reduced to ranks on the new rows of a page sample.
//!
//! The model's value sample is older than those rows, and says nothing about a clause such as
//! `date_trunc('day', created) = current_date`.

use super::evaluator::{EvaluationAllowance, ExprTemplate, Inputs};
use crate::drift::interval::Outcome;
use crate::drift::page_sample::PageSample;
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::nodes::Expr;
use crate::pg::optimizer::Root;

/// A clause's outcome on each row of a page sample.
pub type Passes = Vec<Outcome>;

/// Evaluates a clause on the sample's new rows. The outcome is unknown for a trained row, for a row with a value that
/// was too long to sample, and for every row if the clause needs a column that the model has not learned.
pub fn evaluate<'p>(
    root: Root<'p>,
    serving: &ServingModel,
    rti: u32,
    clause: Expr<'p>,
    sample: &PageSample,
    allowance: &mut EvaluationAllowance,
) -> Result<Passes, Fallback> {
    let mut outcomes = vec![Outcome::Unknown; sample.origins.len()];
    let Ok(template) = ExprTemplate::of(serving, rti, clause, Inputs::Columns) else {
        return Ok(outcomes);
    };
    let evaluator = template.into_evaluator(root, serving, rti)?;
    let sampled = |&column: &usize| sample.columns[column].as_ref();
    let Some(columns): Option<Vec<_>> = evaluator.columns.iter().map(sampled).collect() else {
        return Ok(outcomes);
    };
    let is_known = |&row: &usize| {
        sample.origins[row].is_new() && columns.iter().all(|column| column.has_value(row))
    };
    let rows: Vec<_> = (0..sample.origins.len()).filter(is_known).collect();
    let input = |index: usize, input: usize| columns[input].value(rows[index]);
    let truths = evaluator.truths(&sample.results, allowance, rows.len(), input)?;
    for (&row, &truth) in rows.iter().zip(truths.iter()) {
        outcomes[row] = Outcome::from(truth == Some(true));
    }
    Ok(outcomes)
}
