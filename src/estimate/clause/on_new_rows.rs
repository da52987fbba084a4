//! A clause that is no set of ranks, evaluated on the new rows in a sample of the table's pages.
//!
//! The model's own values are all older than those rows, and say nothing of a clause such as
//! `date_trunc('day', created) = current_date`.

use super::evaluation_budget::EvaluationBudget;
use super::evaluator::{ExprTemplate, Inputs};
use crate::drift::page_sample::PageSample;
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::catalog::Value;
use crate::pg::nodes::Expr;
use crate::pg::optimizer::Root;

/// Whether each row of the sample passes. `None` for a trained row, for a row with a value that was too
/// long to sample, and for every row if the clause needs a column that the model has not learned.
pub type Passes = Vec<Option<bool>>;

pub fn evaluate<'p>(
    root: Root<'p>,
    serving: &ServingModel,
    rel: u32,
    clause: Expr<'p>,
    sample: &PageSample,
    allowance: &mut EvaluationBudget,
) -> Result<Passes, Fallback> {
    let mut passes = vec![None; sample.origins.len()];
    let Ok(outline) = ExprTemplate::of(serving, rel, clause, Inputs::Columns) else {
        return Ok(passes);
    };
    let trial = outline.into_evaluator(root, serving, rel)?;
    let columns = trial.columns.iter().map(|&column| sample.column(column));
    let Some(columns) = columns.collect::<Option<Vec<_>>>() else {
        return Ok(passes);
    };
    let is_known = |&row: &usize| {
        sample.origins[row].is_new && columns.iter().all(|column| column.has_value(row))
    };
    let rows: Vec<_> = (0..sample.origins.len()).filter(is_known).collect();
    let truths = trial.cached(&sample.results, allowance, |time_left| {
        let mut truths = Vec::with_capacity(rows.len());
        trial.expression.run(
            rows.len(),
            time_left,
            |at, input| columns[input].value(rows[at]),
            |result| truths.push(result.map(Value::as_bool)),
        )?;
        Ok(truths.into())
    })?;
    for (&row, &truth) in rows.iter().zip(truths.iter()) {
        passes[row] = Some(truth == Some(true));
    }
    Ok(passes)
}
