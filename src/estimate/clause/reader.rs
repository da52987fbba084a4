//! Walks a clause's AND, OR, NOT and truth tests, and chooses how each leaf becomes a condition.

use monom_models::query::Condition;

use super::comparison::ComparisonReader;
use super::constants::{Constants, EvaluatedSet, SetConstant};
use super::evaluator::{ExprTemplate, Inputs};
use super::json_operators;
use super::logic::{has_truth_value, is_true, negated_if};
use crate::estimate::budget::Budget;
use crate::estimate::fallback::{Fallback, Result};
use crate::estimate::serving::ServingModel;
use crate::pg::nodes::{Expr, ExprKind};
use crate::pg::optimizer::Root;

const MAX_DEPTH: usize = 32;

#[derive(Clone, Copy)]
pub struct ClauseReader<'a, 'p> {
    pub root: Root<'p>,
    pub serving: &'a ServingModel,
    pub budget: Budget<'p>,
    /// The range table index by which the clauses refer to the table.
    pub rti: u32,
    /// Whether PostgreSQL has estimated the clause. Only then may we run the stable functions that it has run.
    pub may_run_stable_functions: bool,
    /// Whether to read a test that is no plain comparison, if need be by evaluating it on its column's dictionary.
    pub may_evaluate_on_values: bool,
}

impl<'a, 'p: 'a> ClauseReader<'a, 'p> {
    /// Reduces a clause to a condition, which refers to values that this adds to `constants`. The error is
    /// [`Fallback::NotAComparison`] if the clause may still be evaluated on the value sample.
    pub fn read(self, clause: Expr<'p>, constants: &mut Constants<'a>) -> Result<Condition> {
        constants.all_or_none(|constants| self.condition(clause, constants, 0))
    }

    fn condition(
        self,
        clause: Expr<'p>,
        constants: &mut Constants<'a>,
        depth: usize,
    ) -> Result<Condition> {
        use ExprKind::{And, Is, Not, Or};
        if depth > MAX_DEPTH {
            return Err(Fallback::TooDeep);
        }
        let mut read_arm = |arm| self.condition(arm, constants, depth + 1);
        let mut read_arms =
            |arms: Vec<_>| arms.into_iter().map(&mut read_arm).collect::<Result<_>>();
        let kind = ExprKind::of(clause);
        let is_leaf = !matches!(kind, And(_) | Or(_) | Not(_) | Is { .. });
        let condition = match kind {
            And(arms) => read_arms(arms).map(Condition::And),
            Or(arms) => read_arms(arms).map(Condition::Or),
            Not(arm) => read_arm(arm).map(Condition::negated),
            Is {
                operand,
                value,
                is_negated,
            } => {
                let mut reader = self;
                // PostgreSQL's estimator does not look inside IS UNKNOWN.
                reader.may_run_stable_functions &= value.is_some();
                let inner = reader.condition(operand, constants, depth + 1);
                inner.map(|inner| negated_if(is_negated, has_truth_value(inner, value)))
            }
            leaf => self.comparisons(constants).read(leaf),
        };
        // The clause as a whole may be a learned boolean column or expression.
        let mut comparisons = self.comparisons(constants);
        match condition.or_else(|why| comparisons.boolean(clause).map_err(|_| why)) {
            Err(Fallback::NotAComparison) if self.may_evaluate_on_values && is_leaf => {
                self.other_test(clause, constants)
            }
            condition => condition,
        }
    }

    /// Reads a leaf that is no plain comparison: a JSON operator, a `::date` comparison, or any test of one column.
    fn other_test(self, test: Expr<'p>, constants: &mut Constants<'a>) -> Result<Condition> {
        if let ExprKind::Binary(binary) = ExprKind::of(test) {
            let on_fields = json_operators::condition(self.serving, self.rti, binary, constants);
            let on_day = || self.comparisons(constants).date_cast(binary);
            match on_fields.map_or_else(on_day, Ok) {
                Err(Fallback::NotAComparison) => {}
                condition => return condition,
            }
        }
        self.on_dictionary(test, constants)
    }

    /// Evaluates a test of one column on each of the column's values, if its dictionary holds them all.
    fn on_dictionary(self, test: Expr<'p>, constants: &mut Constants<'a>) -> Result<Condition> {
        let serving = self.serving;
        let template = ExprTemplate::of(serving, self.rti, test, Inputs::ColumnsAndExpressions)?;
        let column = match template.columns[..] {
            [column] if serving.value_counts(column).is_exact() => column,
            _ => return Err(Fallback::NotAComparison),
        };
        let values = serving.value_counts(column).distinct_values();
        self.budget.allows_evaluation(self.rti, values as usize)?;
        let evaluator = template.into_evaluator(self.root, serving, self.rti)?;
        let truths =
            evaluator.on_dictionary(serving.dictionary(column), &mut constants.allowance)?;
        // Under IS TRUE a set is taken as it is, with or without NULL.
        let mut result_is = |result| {
            let set = EvaluatedSet {
                evaluator: evaluator.clone(),
                result,
                truths: truths.clone(),
            };
            is_true(constants.in_set(column, SetConstant::Evaluated(set)))
        };
        let passes = result_is(Some(true));
        let is_unknown = Condition::And(vec![Condition::Unknown, result_is(None)]);
        Ok(Condition::Or(vec![passes, is_unknown]))
    }

    fn comparisons<'c>(self, constants: &'c mut Constants<'a>) -> ComparisonReader<'c, 'a, 'p> {
        ComparisonReader {
            root: self.root,
            serving: self.serving,
            rti: self.rti,
            may_run_stable_functions: self.may_run_stable_functions,
            constants,
        }
    }
}
