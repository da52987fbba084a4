//! A clause that is no set of ranks, tried on the few rows whose very values the model has.

use std::time::Duration;

use monom_models::query::Query;
use pgrx::pg_sys;
use rustc_hash::FxHashMap;

use super::constants::MAX_CONSTANTS;
use super::evaluation_budget::EvaluationBudget;
use super::evaluator::{Evaluator, ExprTemplate, Inputs};
use super::on_new_rows::Passes;
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::base::memory;
use crate::pg::catalog::Value;
use crate::pg::nodes::{Binary, Expr, ExprKind};
use crate::pg::optimizer::{EvaluationError, Root};
use crate::store::model::dictionary::TypedDictionary;
use crate::store::model::result_cache::Truths;
use crate::store::model::value_sample::ValueSampleColumn;

/// Clauses that each pass some specimens, and none together, are taken to pass this many.
const NO_JOINT_HITS: f64 = 0.5;

pub struct EvaluatedClause {
    truths: Truths,
    /// Of the table, for this clause alone.
    pub selectivity: f64,
    /// Empty unless the table has new rows.
    pub in_page_sample: Passes,
}

/// What some tried clauses leave of the rows that pass a scan's other clauses.
pub struct ConditionalSelectivity {
    pub of_trained_rows: f64,
    /// The specimens are older than these, so this takes the clauses to be independent there.
    pub of_new_rows: f64,
}

pub struct ValueSampleEvaluator<'a, 'p> {
    pub root: Root<'p>,
    pub serving: &'a ServingModel,
    pub rti: u32,
}

/// A trial whose columns' values have been read.
struct Ready<'a> {
    trial: Evaluator<'a>,
    inputs: Vec<Input<'a>>,
    rows: usize,
}

struct Input<'a> {
    specimens: &'a ValueSampleColumn,
    kept: &'a TypedDictionary,
}

/// A search for some constants among an expression's values, or among their elements.
struct Lookup<'p> {
    searched: Expr<'p>,
    is_of_elements: bool,
    constants: usize,
}

impl<'a, 'p: 'a> ValueSampleEvaluator<'a, 'p> {
    pub fn evaluate(
        &self,
        clause: Expr<'p>,
        allowance: &mut EvaluationBudget,
    ) -> Result<EvaluatedClause, Fallback> {
        let ready = self.ready(clause)?;
        let outcomes = &self.serving.bound.value_sample.truths;
        let truths = ready.trial.cached(outcomes, allowance, |time_left| {
            let mut truths = Vec::with_capacity(ready.rows);
            ready.run(time_left, |result| truths.push(result.map(Value::as_bool)))?;
            Ok(truths.into())
        })?;
        let hits = truths.iter().filter(|&&truth| truth == Some(true)).count();
        let table_rows = self.serving.model().description.rows as f64;
        let rows_per_hit = table_rows / ready.rows as f64;
        // Up to one hit says only that the rows are few. Failing a lookup's better guess, none is
        // taken as the geometric mean of one row and one hit.
        let rows = match hits {
            0 | 1 if rows_per_hit > 1.0 => match self.rows_looked_up(clause, allowance) {
                Some(rows) => rows.min(rows_per_hit),
                None if hits == 0 => rows_per_hit.sqrt(),
                None => rows_per_hit,
            },
            _ => hits as f64 * rows_per_hit,
        };
        Ok(EvaluatedClause {
            truths,
            selectivity: rows / table_rows,
            in_page_sample: Passes::new(),
        })
    }

    fn ready(&self, expression: Expr<'p>) -> Result<Ready<'a>, Fallback> {
        let serving = self.serving;
        let outline =
            ExprTemplate::of(serving, self.rti, expression, Inputs::ColumnsAndExpressions)?;
        let specimens = serving
            .model()
            .value_sample()
            .ok_or(Fallback::NoValueSample)?;
        let trial = outline.into_evaluator(self.root, serving, self.rti)?;
        let input = |&column: &usize| -> Result<_, Fallback> {
            let kind = serving.bound.column(column).type_oid;
            let values = serving
                .bound
                .value_sample
                .column(serving.model(), column, kind);
            Ok(Input {
                specimens: values.ok_or(Fallback::NoValueSample)?,
                kept: serving.dictionary(column),
            })
        };
        Ok(Ready {
            inputs: trial.columns.iter().map(input).collect::<Result<_, _>>()?,
            trial,
            rows: specimens.rows(),
        })
    }

    /// The rows that a lookup of rare constants finds, by Good and Turing's estimate: an item that the
    /// specimens have once turns up again as often as twice those seen twice, over those seen once.
    fn rows_looked_up(&self, clause: Expr<'p>, allowance: &mut EvaluationBudget) -> Option<f64> {
        let lookup = Lookup::of(clause)?;
        let ready = self.ready(lookup.searched).ok()?;
        let trials = &self.serving.bound.value_sample;
        let outcomes = if lookup.is_of_elements {
            &trials.rare_elements
        } else {
            &trials.rare_results
        };
        let rare_rows = ready.trial.cached(outcomes, allowance, |time_left| {
            let mut counts = FxHashMap::<u64, u32>::default();
            let mut count = |item: Value| *counts.entry(item.fingerprint()).or_default() += 1;
            ready.run(time_left, |result| match result {
                Some(array) if lookup.is_of_elements => memory::with_current(|memory| {
                    let elements = array.elements(MAX_CONSTANTS, memory).unwrap_or_default();
                    elements.into_iter().flatten().for_each(&mut count);
                }),
                value => value.into_iter().for_each(&mut count),
            })?;
            let seen = |times: u32| counts.values().filter(|&&seen| seen == times).count() as f64;
            let unseen = self.serving.model().description.rows as f64 / ready.rows as f64 - 1.0;
            Ok(1.0 + unseen * 2.0 * seen(2) / seen(1).max(1.0))
        });
        Some(rare_rows.ok()? * lookup.constants as f64)
    }
}

impl Ready<'_> {
    fn run(
        &self,
        time_left: &mut Duration,
        visit: impl FnMut(Option<Value>),
    ) -> Result<(), EvaluationError> {
        let input = |row: usize, at: usize| {
            let Input { specimens, kept } = self.inputs[at];
            specimens.value(row, kept)
        };
        self.trial
            .expression
            .run(self.rows, time_left, input, visit)
    }
}

impl<'p> Lookup<'p> {
    /// `=`, `IN`, `= ANY (array)`, and `@>` and `&&` on arrays.
    fn of(clause: Expr<'p>) -> Option<Self> {
        let (binary, is_any) = match ExprKind::of(clause) {
            ExprKind::Binary(binary) => (binary, false),
            ExprKind::Quantified { binary, is_all } if !is_all => (binary, true),
            _ => return None,
        };
        let Binary { left, right, .. } = binary;
        let (searched, sought, is_on_left) = match (left.contains_vars(), right.contains_vars()) {
            (true, false) => (left, right, true),
            (false, true) => (right, left, false),
            _ => return None,
        };
        let listed = || {
            Some(
                sought
                    .constant()??
                    .elements(MAX_CONSTANTS, sought.memory())?
                    .len(),
            )
        };
        let (is_of_elements, constants) = match binary.function.to_u32() {
            pg_sys::F_ARRAYCONTAINS if is_on_left => (true, 1),
            pg_sys::F_ARRAYCONTAINED if !is_on_left => (true, 1),
            pg_sys::F_ARRAYOVERLAP => (true, listed()?),
            _ if !binary.is_equality() => return None,
            _ if is_any && is_on_left => (false, listed()?),
            _ => (is_any, 1),
        };
        Some(Self {
            searched,
            is_of_elements,
            constants,
        })
    }
}

/// The rows of `query` times what remains never fall as it or a clause loosens: they are the least of
/// the query's own, each clause's own, and what the specimens allow of the two as if independent.
pub fn conditional_selectivity(
    serving: &ServingModel,
    query: &Query,
    clauses: &[&EvaluatedClause],
) -> ConditionalSelectivity {
    let model = serving.model();
    let narrowest = clauses
        .iter()
        .map(|clause| clause.selectivity)
        .reduce(f64::min);
    let Some((specimens, narrowest)) = model.value_sample().zip(narrowest) else {
        return ConditionalSelectivity {
            of_trained_rows: 1.0,
            of_new_rows: 1.0,
        };
    };
    let mut passes = vec![true; specimens.rows()];
    for clause in clauses {
        let both = passes.iter_mut().zip(clause.truths.iter());
        both.for_each(|(passes, &truth)| *passes &= truth == Some(true));
    }
    let hits = passes.iter().filter(|&&passes| passes).count() as f64;
    let together = narrowest.min(hits.max(NO_JOINT_HITS) / specimens.rows() as f64);
    let of_query = model.estimate(query) / model.summary().rows() as f64;
    let of_all = specimens.selectivity(query, &passes, of_query * together, model.description.rows);
    ConditionalSelectivity {
        of_trained_rows: if of_query > 0.0 {
            (of_all.min(together) / of_query).min(1.0)
        } else {
            together
        },
        of_new_rows: together,
    }
}
