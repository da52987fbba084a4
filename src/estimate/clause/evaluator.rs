//! Runs an arbitrary expression on a model's stored values with PostgreSQL's executor, and caches the results.

use std::time::Duration;

use pgrx::pg_sys::{BOOLOID, FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID, Oid};

use super::allow_list::AllowListCheck;
use super::columns::{json_field, learned_column};
use crate::estimate::fallback::{Fallback, Result};
use crate::estimate::serving::ServingModel;
use crate::pg::backend::transaction;
use crate::pg::catalog::{Value, length};
use crate::pg::nodes::{Expr, json, tree};
use crate::pg::optimizer::{EvaluableExpr, EvaluationError, InputBinding, Root};
use crate::store::model::dictionary::TypedDictionary;
use crate::store::model::result_cache::{EvaluationKey, ResultCache, Truths};

/// The work that all of one scan's evaluations may do together. A unit is roughly a nanosecond.
const MAX_WORK: f64 = 80e6;
/// What a row costs a function, beside its bytes, as a number of bytes.
const BYTES_PER_CALL: f64 = 8.0;
/// The rows from which the inputs' mean length is taken.
const MEASURED_ROWS: usize = 32;
/// An expression that is built to be slow can take far longer than its counted work, so CPU time has a limit too.
const MAX_TIME: Duration = Duration::from_millis(250);
/// An expression is cached as too costly only if it had this much time, and was not just starved by other clauses.
const FAIR_TIME: Duration = Duration::from_millis(125);

const NUMBERS_AND_BOOL: [Oid; 7] = [
    BOOLOID, FLOAT4OID, FLOAT8OID, INT2OID, INT4OID, INT8OID, NUMERICOID,
];

/// What a scan has left for evaluating clauses.
pub struct EvaluationAllowance {
    work: f64,
    time: Duration,
}

impl Default for EvaluationAllowance {
    fn default() -> Self {
        Self {
            work: MAX_WORK,
            time: MAX_TIME,
        }
    }
}

/// Which parts of an expression are read from the model instead of being computed.
#[derive(Clone, Copy, PartialEq)]
pub enum Inputs {
    ColumnsAndExpressions,
    /// Only plain columns, since a sample of the table's pages has no learned expressions.
    Columns,
}

/// An expression in which every node is either one of the model's columns or on the allow list.
pub struct ExprTemplate<'p> {
    expr: Expr<'p>,
    bindings: Vec<InputBinding<'p>>,
    /// The model's column for each of the expression's inputs.
    pub columns: Vec<usize>,
    inputs: Inputs,
    work_per_byte: f64,
}

impl<'p> ExprTemplate<'p> {
    /// Checks an expression over range table entry `rti` against the allow list, and finds its inputs.
    pub fn of(serving: &ServingModel, rti: u32, expr: Expr<'p>, inputs: Inputs) -> Result<Self> {
        let mut template = Self {
            expr,
            bindings: Vec::new(),
            columns: Vec::new(),
            inputs,
            work_per_byte: 0.0,
        };
        let mut check = AllowListCheck::default();
        template.admit(serving, rti, &mut check, expr, false)?;
        template.work_per_byte = check.usual_work_per_byte;
        if template.columns.is_empty() {
            return Err(Fallback::NotLearned);
        }
        Ok(template)
    }

    /// Binds or checks a node and those below it, and returns the most bytes that the node's value can have. `is_cast`
    /// says that its parent casts it to a number or a boolean.
    fn admit(
        &mut self,
        serving: &ServingModel,
        rti: u32,
        check: &mut AllowListCheck,
        node: Expr<'p>,
        is_cast: bool,
    ) -> Result<f64> {
        // A relabelling stays in the expression, since it can name a type or a collation.
        let is_bare = node == node.strip_relabel();
        if is_bare && (self.inputs == Inputs::ColumnsAndExpressions || node.is_var()) {
            let learned = learned_column(serving, rti, node);
            // A field's text, parsed as JSON, equals its JSON value only for numbers and booleans. So the text is
            // used under a cast to one of those, or if whole documents are not learned.
            let field_as_json = || {
                let path = json::path(node).filter(|path| !path.is_text)?;
                let is_usable = is_cast || serving.layout.column(path.document.attnum).is_none();
                is_usable.then(|| json_field(serving, rti, &path))?
            };
            if let Some(column) = learned.or_else(field_as_json) {
                self.bind(node, column, learned.is_none());
                return check.admit_input(node.type_oid());
            }
            if node.var().is_some() {
                return Err(Fallback::NotLearned);
            }
        }
        let is_cast = node.is_func_expr()
            && NUMBERS_AND_BOOL.contains(&node.type_oid())
            && tree::children(node).len() == 1;
        check.admit(node, |check, child| {
            self.admit(serving, rti, check, child, is_cast)
        })
    }

    fn bind(&mut self, node: Expr<'p>, column: usize, is_json_text: bool) {
        let known = self.columns.iter().position(|&known| known == column);
        let input = known.unwrap_or(self.columns.len());
        self.columns.extend(known.is_none().then_some(column));
        self.bindings.push(InputBinding {
            node,
            input,
            is_json_text,
        });
    }

    /// Prepares the expression to be run. Fails if the user may not see the values that it would be run on.
    pub fn into_evaluator(
        self,
        root: Root<'p>,
        serving: &ServingModel,
        rti: u32,
    ) -> Result<Evaluator<'p>> {
        let columns = self.columns;
        let mask = columns.iter().fold(0, |mask, column| mask | 1 << column);
        let is_visible = |rel| serving.is_visible(root, rel, mask, &[]);
        if !root.rel(rti).is_some_and(is_visible) {
            return Err(Fallback::Hidden);
        }
        let is_readable = |&column: &usize| serving.bound.dictionary(column).is_some();
        if !transaction::can_load_models() || !columns.iter().all(is_readable) {
            return Err(Fallback::Unreadable);
        }
        let expression = EvaluableExpr::new(root, self.expr, &self.bindings, columns.len())
            .ok_or(Fallback::RaisesErrors)?;
        Ok(Evaluator {
            expression,
            columns,
            work_per_byte: self.work_per_byte,
        })
    }
}

/// An expression that is ready to be run on stored values.
#[derive(Clone)]
pub struct Evaluator<'p> {
    pub expression: EvaluableExpr<'p>,
    /// The model's column for each of the expression's inputs.
    pub columns: Vec<usize>,
    work_per_byte: f64,
}

impl Evaluator<'_> {
    /// Evaluates a predicate of one column on NULL, and then on each value of a dictionary.
    pub fn on_dictionary(
        &self,
        dictionary: &TypedDictionary,
        allowance: &mut EvaluationAllowance,
    ) -> Result<Truths> {
        let values = &dictionary.values;
        let input = |row: usize, _| Some(values.get(row.checked_sub(1)?));
        self.truths(&dictionary.results, allowance, values.len() + 1, input)
    }

    /// Evaluates a predicate on some rows, unless `cache` has the results. `input(row, index)` returns an input.
    pub fn truths<'v>(
        &self,
        cache: &ResultCache<Truths>,
        allowance: &mut EvaluationAllowance,
        rows: usize,
        input: impl Fn(usize, usize) -> Option<Value<'v>>,
    ) -> Result<Truths> {
        self.charge(allowance, rows, &input)?;
        self.cached(cache, allowance, |time_left| {
            let mut truths = Vec::with_capacity(rows);
            let push = |result: Option<Value>| truths.push(result.map(Value::as_bool));
            self.expression.run(rows, time_left, input, push)?;
            Ok(truths.into())
        })
    }

    /// Takes the work of evaluating some rows from the allowance, or fails if too little is left. Cached results are
    /// charged too, so that an estimate does not depend on the queries before it.
    pub fn charge<'v>(
        &self,
        allowance: &mut EvaluationAllowance,
        rows: usize,
        input: impl Fn(usize, usize) -> Option<Value<'v>>,
    ) -> Result<()> {
        let measured = (0..rows).step_by(rows.div_ceil(MEASURED_ROWS).max(1));
        let (count, input) = (measured.len().max(1), &input);
        let inputs = measured
            .flat_map(|row| (0..self.columns.len()).filter_map(move |index| input(row, index)));
        let mean_bytes = inputs.map(length::stored_bytes).sum::<usize>() as f64 / count as f64;
        let work = rows as f64 * (BYTES_PER_CALL + mean_bytes) * self.work_per_byte;
        if work > allowance.work {
            return Err(Fallback::TooCostly);
        }
        allowance.work -= work;
        Ok(())
    }

    /// Returns this expression's entry in `cache`. If there is none, `work` computes it in the time that is left.
    pub fn cached<T: Clone>(
        &self,
        cache: &ResultCache<T>,
        EvaluationAllowance {
            time: time_left, ..
        }: &mut EvaluationAllowance,
        work: impl FnOnce(&mut Duration) -> Result<T, EvaluationError>,
    ) -> Result<T> {
        let key = EvaluationKey {
            expression: self.expression.cache_key(),
            columns: self.columns.clone(),
        };
        let result = cache.get(&key).unwrap_or_else(|| {
            let is_fair = *time_left >= FAIR_TIME;
            let result = work(time_left);
            if is_fair || !matches!(result, Err(EvaluationError::TooCostly)) {
                cache.insert(key, result.clone());
            }
            result
        });
        result.map_err(|error| match error {
            EvaluationError::Fails => Fallback::RaisesErrors,
            EvaluationError::TooCostly => Fallback::TooCostly,
        })
    }
}
