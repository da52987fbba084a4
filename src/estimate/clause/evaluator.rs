//! A clause of any shape, as a formula over a model's columns that can be tried on its values.

use std::time::Duration;

use pgrx::pg_sys;

use super::allow_list::AllowListCheck;
use super::evaluation_budget::EvaluationBudget;
use super::json_fields;
use crate::estimate::fallback::Fallback;
use crate::estimate::serving::ServingModel;
use crate::pg::backend::session;
use crate::pg::nodes::{Expr, ExprKind, Var, json, tree};
use crate::pg::optimizer::{EvaluableExpr, EvaluationError, InputBinding, Root};
use crate::store::model::result_cache::{EvaluationKey, ResultCache};

/// A formula is remembered as too costly if it had this much, so that a fair chance is not denied it.
const FAIR_TIME: Duration = Duration::from_millis(20);

#[derive(Clone)]
pub struct Evaluator<'p> {
    pub expression: EvaluableExpr<'p>,
    /// The model's column for each of the formula's inputs.
    pub columns: Vec<usize>,
}

/// An expression whose nodes are all on the allow list, or else are learned.
pub struct ExprTemplate<'p> {
    expression: Expr<'p>,
    holes: Vec<InputBinding<'p>>,
    pub columns: Vec<usize>,
    inputs: Inputs,
}

/// What a formula may take from the model.
#[derive(Clone, Copy, PartialEq)]
pub enum Inputs {
    ColumnsAndExpressions,
    /// A sample of the table's pages has no learned expressions, so the formula computes them.
    Columns,
}

/// The model's column for a column or an expression of table number `rel`.
pub fn learned_column(serving: &ServingModel, rel: u32, expression: Expr) -> Option<usize> {
    let layout = &serving.layout;
    match ExprKind::of(expression) {
        ExprKind::Var(Var {
            rti: of,
            attnum: number,
        }) => layout.column(number).filter(|_| of == rel),
        ExprKind::Constant(_) | ExprKind::Parameter => None,
        _ => match json::path(expression).filter(|path| path.is_text) {
            Some(path) => json_fields::column(serving, rel, &path),
            None => (0..layout.sources.len()).find(|&column| {
                let source = layout.sources[column].as_ref();
                let trees = source.and_then(|source| source.expression.as_ref());
                trees.is_some_and(|trees| {
                    serving.bound.column(column).field.is_none()
                        && expression.equals_serialised(&trees.simplified, rel)
                })
            }),
        },
    }
}

impl<'p> ExprTemplate<'p> {
    pub fn of(
        serving: &ServingModel,
        rel: u32,
        expression: Expr<'p>,
        inputs: Inputs,
    ) -> Result<Self, Fallback> {
        let mut outline = Self {
            expression,
            holes: Vec::new(),
            columns: Vec::new(),
            inputs,
        };
        outline.add(
            serving,
            rel,
            &mut AllowListCheck::default(),
            expression,
            false,
        )?;
        if outline.columns.is_empty() {
            return Err(Fallback::NotLearned);
        }
        Ok(outline)
    }

    /// Gives the most bytes that the part's value can have.
    fn add(
        &mut self,
        serving: &ServingModel,
        rel: u32,
        usage: &mut AllowListCheck,
        part: Expr<'p>,
        is_cast: bool,
    ) -> Result<f64, Fallback> {
        // A relabelling stays in the formula, since it can name a type or a collation.
        let is_bare = part == part.strip_relabel();
        if is_bare && (self.inputs == Inputs::ColumnsAndExpressions || part.is_var()) {
            let learned = learned_column(serving, rel, part).map(|column| (column, false));
            let field = || {
                Some((
                    json_fields::column_for_json_value(serving, rel, part, is_cast)?,
                    true,
                ))
            };
            if let Some((column, is_json_text)) = learned.or_else(field) {
                self.add_hole(part, column, is_json_text);
                return usage.admit_input(part.type_oid());
            }
            if part.var().is_some() {
                return Err(Fallback::NotLearned);
            }
        }
        let is_cast =
            part.is_func_expr() && is_number_or_boolean(part) && tree::children(part).len() == 1;
        usage.admit(part, |usage, inner| {
            self.add(serving, rel, usage, inner, is_cast)
        })
    }

    fn add_hole(&mut self, part: Expr<'p>, column: usize, is_json_text: bool) {
        let known = self.columns.iter().position(|&known| known == column);
        let input = known.unwrap_or_else(|| {
            self.columns.push(column);
            self.columns.len() - 1
        });
        self.holes.push(InputBinding {
            node: part,
            input,
            is_json_text,
        });
    }

    /// Nothing is run on values that the user may not see.
    pub fn into_evaluator(
        self,
        root: Root<'p>,
        serving: &ServingModel,
        rel: u32,
    ) -> Result<Evaluator<'p>, Fallback> {
        let bits = self
            .columns
            .iter()
            .fold(0, |bits, column| bits | 1 << column);
        let is_visible = |rel| serving.is_visible(root, rel, bits, &[]);
        if !root.rel(rel).is_some_and(is_visible) {
            return Err(Fallback::Hidden);
        }
        let is_read = |&column: &usize| serving.bound.dictionary(column).is_some();
        if !session::can_load_models() || !self.columns.iter().all(is_read) {
            return Err(Fallback::Unreadable);
        }
        let formula = EvaluableExpr::new(root, self.expression, &self.holes, self.columns.len());
        Ok(Evaluator {
            expression: formula.ok_or(Fallback::RaisesErrors)?,
            columns: self.columns,
        })
    }
}

fn is_number_or_boolean(expression: Expr) -> bool {
    use pg_sys::{BOOLOID, FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID};
    [
        BOOLOID, FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID,
    ]
    .contains(&expression.type_oid())
}

impl<'p> Evaluator<'p> {
    /// What `work` gave for this formula before, or else gives now within the allowance.
    pub fn cached<T: Clone>(
        &self,
        outcomes: &ResultCache<T>,
        EvaluationBudget(time_left): &mut EvaluationBudget,
        work: impl FnOnce(&mut Duration) -> Result<T, EvaluationError>,
    ) -> Result<T, Fallback> {
        let key = EvaluationKey {
            expression: self.expression.cache_key(),
            columns: self.columns.clone(),
        };
        let outcome = outcomes.get(&key).unwrap_or_else(|| {
            let is_fair = *time_left >= FAIR_TIME;
            let outcome = work(time_left);
            if is_fair || !matches!(outcome, Err(EvaluationError::TooCostly)) {
                outcomes.insert(key, outcome.clone());
            }
            outcome
        });
        outcome.map_err(|halt| match halt {
            EvaluationError::Fails => Fallback::RaisesErrors,
            EvaluationError::TooCostly => Fallback::TooCostly,
        })
    }
}
