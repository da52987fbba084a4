//! Estimates a clause that reduces to no set of ranks, by evaluating it on the model's value sample.

use monom_models::query::Query;
use pgrx::pg_sys;
use rustc_hash::FxHashMap;

use super::constants::MAX_CONSTANTS;
use super::evaluator::{EvaluationAllowance, Evaluator, ExprTemplate, Inputs};
use super::on_new_rows::Passes;
use crate::estimate::budget::Budget;
use crate::estimate::fallback::{Fallback, Result};
use crate::estimate::serving::ServingModel;
use crate::pg::base::memory;
use crate::pg::catalog::Value;
use crate::pg::nodes::{Binary, Expr, ExprKind};
use crate::pg::optimizer::Root;
use crate::store::model::dictionary::TypedDictionary;
use crate::store::model::result_cache::Truths;
use crate::store::model::value_sample::ValueSampleColumn;

/// The hits assumed for clauses that no row of the value sample passes together.
const MIN_JOINT_HITS: f64 = 0.5;

pub struct EvaluatedClause {
    /// The clause's result on each row of the value sample.
    truths: Truths,
    /// The selectivity of this clause alone, over the whole table.
    pub selectivity: f64,
    /// The rows of the value sample that pass, or `None` if the sample is the whole table.
    pub hits: Option<usize>,
    /// The learned columns that the clause reads, as a bitmask.
    pub columns: u64,
    /// The clause's results on the sample of the table's pages. Empty unless the table has new rows.
    pub in_page_sample: Passes,
}

/// The selectivity of some evaluated clauses among the rows that pass a scan's other clauses.
pub struct ConditionalSelectivity {
    pub of_trained_rows: f64,
    /// For new rows, which the value sample lacks, the two kinds of clause are assumed to be independent.
    pub of_new_rows: f64,
}

pub struct ValueSampleEvaluator<'a, 'p> {
    pub root: Root<'p>,
    pub serving: &'a ServingModel,
    pub rti: u32,
    pub budget: Budget<'p>,
}

/// An expression with its inputs in the value sample.
struct SampledExpr<'a> {
    evaluator: Evaluator<'a>,
    columns: Vec<(&'a ValueSampleColumn, &'a TypedDictionary)>,
    rows: usize,
}

impl<'a> SampledExpr<'a> {
    fn input(&self, row: usize, input: usize) -> Option<Value<'a>> {
        let (column, dictionary) = self.columns[input];
        column.value(row, dictionary)
    }
}

impl<'a, 'p: 'a> ValueSampleEvaluator<'a, 'p> {
    /// Estimates a clause's selectivity by scaling up its hits in the value sample. Up to one hit shows only that the
    /// rows are few. Then a lookup gets the Good-Turing estimate, capped at one hit's rows, and any other clause with
    /// no hit gets the geometric mean of one row and one hit's rows.
    pub fn evaluate(
        &self,
        clause: Expr<'p>,
        allowance: &mut EvaluationAllowance,
    ) -> Result<EvaluatedClause> {
        let expr = self.prepare(clause)?;
        let cache = &self.serving.bound.value_sample.truths;
        let input = |row, input| expr.input(row, input);
        let truths = expr.evaluator.truths(cache, allowance, expr.rows, input)?;
        let hits = truths.iter().filter(|&&truth| truth == Some(true)).count();
        let table_rows = self.serving.model().description.rows as f64;
        let rows_per_hit = table_rows / expr.rows as f64;
        let rows = match hits {
            0 | 1 if rows_per_hit > 1.0 => match self.rare_lookup_rows(clause, allowance) {
                Some(rows) => rows.min(rows_per_hit),
                None if hits == 0 => rows_per_hit.sqrt(),
                None => rows_per_hit,
            },
            _ => hits as f64 * rows_per_hit,
        };
        Ok(EvaluatedClause {
            truths,
            selectivity: rows / table_rows,
            hits: (rows_per_hit > 1.0).then_some(hits),
            columns: expr
                .evaluator
                .columns
                .iter()
                .fold(0, |mask, column| mask | 1 << column),
            in_page_sample: Passes::new(),
        })
    }

    fn prepare(&self, expr: Expr<'p>) -> Result<SampledExpr<'a>> {
        let (serving, model) = (self.serving, self.serving.model());
        let template = ExprTemplate::of(serving, self.rti, expr, Inputs::ColumnsAndExpressions)?;
        let rows = model.value_sample().ok_or(Fallback::NoValueSample)?.rows();
        self.budget.allows_evaluation(self.rti, rows)?;
        let evaluator = template.into_evaluator(self.root, serving, self.rti)?;
        let values = |&column: &usize| {
            let type_oid = serving.bound.column(column).type_oid;
            let values = serving.bound.value_sample.column(model, column, type_oid)?;
            Some((values, serving.dictionary(column)))
        };
        let columns: Option<_> = evaluator.columns.iter().map(values).collect();
        Ok(SampledExpr {
            columns: columns.ok_or(Fallback::NoValueSample)?,
            evaluator,
            rows,
        })
    }

    /// Estimates the rows that a [`Lookup`] of rare constants finds. Returns `None` for any other clause.
    ///
    /// Let f1 and f2 count the items that the sample has once and twice. By Good and Turing's estimate, one of the
    /// former occurs 2 f2 / f1 times in each further sample of that size. So a unique key gets one row.
    fn rare_lookup_rows(
        &self,
        clause: Expr<'p>,
        allowance: &mut EvaluationAllowance,
    ) -> Option<f64> {
        let lookup = Lookup::of(clause)?;
        let expr = self.prepare(lookup.searched).ok()?;
        let cache = match lookup.is_of_elements {
            true => &self.serving.bound.value_sample.rare_elements,
            false => &self.serving.bound.value_sample.rare_results,
        };
        let input = |row, input| expr.input(row, input);
        expr.evaluator.charge(allowance, expr.rows, input).ok()?;
        let rows_per_constant = expr.evaluator.cached(cache, allowance, |time_left| {
            let mut counts = FxHashMap::<u64, u32>::default();
            let mut count = |item: Value| *counts.entry(item.fingerprint()).or_default() += 1;
            let visit = |result: Option<Value>| match result {
                Some(array) if lookup.is_of_elements => memory::with_current(|memory| {
                    let elements = array.elements(MAX_CONSTANTS, memory).unwrap_or_default();
                    elements.into_iter().flatten().for_each(&mut count);
                }),
                value => value.into_iter().for_each(&mut count),
            };
            let expression = expr.evaluator.expression;
            expression.run(expr.rows, time_left, input, visit)?;
            let seen = |times: u32| counts.values().filter(|&&seen| seen == times).count() as f64;
            let further = self.serving.model().description.rows as f64 / expr.rows as f64 - 1.0;
            Ok(1.0 + further * 2.0 * seen(2) / seen(1).max(1.0))
        });
        Some(rows_per_constant.ok()? * lookup.constants as f64)
    }
}

/// A search for some constants among an expression's values, or among their array elements.
struct Lookup<'p> {
    searched: Expr<'p>,
    is_of_elements: bool,
    constants: usize,
}

impl<'p> Lookup<'p> {
    /// Recognises `=`, `IN`, `= ANY (array)`, and `@>` and `&&` on arrays.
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
        let listed = || sought.constant()??.elements(MAX_CONSTANTS, sought.memory());
        let (is_of_elements, constants) = match binary.function.to_u32() {
            pg_sys::F_ARRAYCONTAINS if is_on_left => (true, 1),
            pg_sys::F_ARRAYCONTAINED if !is_on_left => (true, 1),
            pg_sys::F_ARRAYOVERLAP => (true, listed()?.len()),
            _ if !binary.is_equality() => return None,
            _ if is_any && is_on_left => (false, listed()?.len()),
            _ => (is_any, 1),
        };
        Some(Self {
            searched,
            is_of_elements,
            constants,
        })
    }
}

/// Returns the selectivity of the evaluated `clauses`, given `query`.
///
/// Their joint selectivity with the query assumes independence, as far as the value sample's hits allow, and is capped
/// by the query's own and each clause's own. No term falls as a clause or the query loosens, so neither do the rows.
pub fn conditional_selectivity(
    serving: &ServingModel,
    query: &Query,
    clauses: &[&EvaluatedClause],
) -> ConditionalSelectivity {
    let model = serving.model();
    let selectivities = clauses.iter().map(|clause| clause.selectivity);
    let Some((sample, narrowest)) = model.value_sample().zip(selectivities.reduce(f64::min)) else {
        return ConditionalSelectivity {
            of_trained_rows: 1.0,
            of_new_rows: 1.0,
        };
    };
    let mut passes = vec![true; sample.rows()];
    for clause in clauses {
        let both = passes.iter_mut().zip(clause.truths.iter());
        both.for_each(|(passes, &truth)| *passes &= truth == Some(true));
    }
    let hits = passes.iter().filter(|&&passes| passes).count() as f64;
    let of_clauses = narrowest.min(hits.max(MIN_JOINT_HITS) / sample.rows() as f64);
    let of_query = model.estimate(query) / model.summary().rows() as f64;
    let independent = of_query * of_clauses;
    let joint = sample.selectivity(query, &passes, independent, model.description.rows);
    let of_trained_rows = match of_query > 0.0 {
        true => (joint.min(of_clauses) / of_query).min(1.0),
        false => of_clauses,
    };
    ConditionalSelectivity {
        of_trained_rows,
        of_new_rows: of_clauses,
    }
}
