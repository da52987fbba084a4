//! Turning a query's expression into a function of a model's values, and running it in PostgreSQL's executor.

use std::ffi::{CStr, c_void};
use std::time::Duration;

use monom_models::limits;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use super::root::Root;
use crate::pg::backend::{fallible, session};
use crate::pg::base::error_boundary::quietly;
use crate::pg::base::{ffi, memory};
use crate::pg::catalog::length;
use crate::pg::catalog::value::Value;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::tree;
use crate::pg::os::cpu_timer::CpuTimer;

/// The most rows on which an expression may raise an error. Each error takes some microseconds.
const MAX_FAILURES: usize = 128;
/// The settings that an allowed function's result can depend on, as far as an estimate would notice.
const SETTINGS: [&CStr; 4] = [
    c"TimeZone",
    c"DateStyle",
    c"IntervalStyle",
    c"default_text_search_config",
];
/// How often the executor's per-tuple memory is freed.
const ROWS_PER_RESET: usize = 32;

/// A part of an expression whose values the caller has.
#[derive(Clone, Copy)]
pub struct InputBinding<'a> {
    pub node: Expr<'a>,
    /// The number of the input that replaces the node.
    pub input: usize,
    /// Whether the node is a JSON value, and the input is its text.
    pub is_json_text: bool,
}

/// Why an expression could not be evaluated.
#[derive(Clone, Copy, PartialEq)]
pub enum EvaluationError {
    Fails,
    TooCostly,
}

/// An expression whose columns have been replaced with numbered inputs, each a `PARAM_EXEC` parameter.
#[derive(Clone, Copy)]
pub struct EvaluableExpr<'p> {
    tree: Expr<'p>,
    inputs: usize,
}

impl<'p> EvaluableExpr<'p> {
    /// Replaces the bound nodes with inputs, and folds stable constants. Returns `None` if those raise an error.
    /// The caller must have checked every other node against the allow list: it is quick, built in and only computes.
    pub fn new(
        root: Root<'p>,
        expression: Expr<'p>,
        bindings: &[InputBinding],
        inputs: usize,
    ) -> Option<Self> {
        assert!(bindings.iter().all(|binding| binding.input < inputs));
        // SAFETY: the copy and its parameters are in the planner's memory, and `swaps` outlives the mutator's run.
        let tree = root.memory().enter(|| unsafe {
            let swap = |binding: &InputBinding| (binding.node.raw(), new_param(binding));
            let swaps: Swaps = bindings.iter().map(swap).collect();
            let (node, swaps) = (expression.raw(), (&raw const swaps).cast_mut().cast());
            Expr::from_raw(pg_guard_ffi_boundary(|| swap_nodes(node, swaps)))
        });
        let tree = if tree.is_immutable() {
            tree
        } else {
            fallible::ignoring_errors(|| quietly(|| root.estimate_expression_value(tree)))?
        };
        Some(Self { tree, inputs })
    }

    /// Returns a key that two expressions share only if they give the same results: the tree without its locations
    /// in the query text, and the settings that it may depend on.
    pub fn cache_key(self) -> Vec<u8> {
        let stored = self.tree.serialise();
        let (mut text, mut is_location) = (Vec::new(), false);
        for word in stored.as_bytes().split_inclusive(|&byte| byte == b' ') {
            let kept = |byte: &&u8| !(is_location && byte.is_ascii_digit());
            text.extend(word.iter().filter(kept));
            is_location = word == b":location ";
        }
        if !self.tree.is_immutable() {
            for name in SETTINGS {
                // SAFETY: each of these settings exists, and its value is a C string.
                let value =
                    unsafe { CStr::from_ptr(pg_sys::GetConfigOption(name.as_ptr(), false, false)) };
                text.extend(value.to_bytes_with_nul());
            }
        }
        text
    }

    /// Passes `visit` the result for each of `rows` rows, where `None` is NULL or an error. `input(row, number)` is
    /// a row's value of one input. The CPU time taken is subtracted from `budget`.
    ///
    /// No error or notice is shown or logged, since it could quote a value. Errors are tolerated on a few rows, which
    /// another clause may filter out when the query runs.
    pub fn run<'v>(
        self,
        rows: usize,
        budget: &mut Duration,
        input: impl Fn(usize, usize) -> Option<Value<'v>>,
        mut visit: impl FnMut(Option<Value>),
    ) -> Result<(), EvaluationError> {
        let mut timer = CpuTimer::start(*budget);
        let (mut row, mut failures, mut has_result) = (0, 0, false);
        // PostgreSQL's own estimators try a plain operator on the MCVs, and raise its errors.
        let is_leaf = |node: Expr| tree::children(node.strip_relabel()).is_empty();
        let is_plain = tree::children(self.tree).into_iter().all(is_leaf);
        let max_failures = if is_plain { 0 } else { MAX_FAILURES };
        let mut is_late = budget.is_zero();
        while row < rows && !is_late && failures <= max_failures {
            // After an error, the executor is set up again for the next row.
            let resume = || {
                // SAFETY: the executor is dropped inside `with_scratch`, which also restores the current context.
                let mut executor = unsafe { Executor::new(self) };
                while row < rows && !is_late {
                    let result = executor.evaluate(row, &input);
                    has_result |= result.is_some();
                    visit(result);
                    row += 1;
                    is_late = timer.has_run_out();
                }
            };
            if memory::with_scratch(|_| fallible::ignoring_errors(|| quietly(resume))).is_none() {
                visit(None);
                (row, failures) = (row + 1, failures + 1);
                is_late = timer.has_run_out();
            }
        }
        *budget = timer.left();
        if failures > max_failures || failures > 0 && !has_result {
            Err(EvaluationError::Fails)
        } else if row < rows {
            Err(EvaluationError::TooCostly)
        } else {
            Ok(())
        }
    }
}

/// The executor's state for one expression.
struct Executor {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    inputs: Vec<pg_sys::ParamExecData>,
    /// Whether each input contains numerics, which is known from its first value on.
    holds_numerics: Vec<Option<bool>>,
    result_type: Oid,
}

impl Executor {
    /// # Safety
    /// The result must not outlive `expr` or the current memory context, which the caller must make current again.
    unsafe fn new(expr: EvaluableExpr) -> Self {
        // SAFETY: the tree is our own copy, and has no subplan or column that would need a parent plan node.
        unsafe {
            pg_sys::fix_opfuncids(expr.tree.raw());
            Self {
                state: pg_sys::ExecInitExpr(expr.tree.raw().cast(), std::ptr::null_mut()),
                context: pg_sys::CreateStandaloneExprContext(),
                inputs: vec![pg_sys::ParamExecData::default(); expr.inputs],
                holds_numerics: vec![None; expr.inputs],
                result_type: expr.tree.type_oid(),
            }
        }
    }

    /// Evaluates one row, and leaves the per-tuple memory context current. The result lasts until the next call. It is
    /// NULL if an input has a numeric with more digits than the allow list assumes.
    fn evaluate<'s, 'v: 's>(
        &'s mut self,
        row: usize,
        input: impl Fn(usize, usize) -> Option<Value<'v>>,
    ) -> Option<Value<'s>> {
        for (number, slot) in self.inputs.iter_mut().enumerate() {
            let value = input(row, number);
            if let Some(value) = value
                && *self.holds_numerics[number]
                    .get_or_insert_with(|| length::holds_numerics(value.type_oid()))
                && length::digits(value) > limits::VALUE_BYTES
            {
                return None;
            }
            slot.isnull = value.is_none();
            slot.value = value.map_or(0.into(), |value| value.datum());
        }
        let (state, context, mut is_null) = (self.state, self.context, false);
        // SAFETY: the promise made to `new`. Each parameter has a slot in `inputs`, and `&mut self` ends the borrow of
        // the previous result before its memory is reset.
        let datum = unsafe {
            pg_sys::CurrentMemoryContext = (*context).ecxt_per_tuple_memory;
            session::check_for_interrupts();
            if row.is_multiple_of(ROWS_PER_RESET) {
                pg_sys::MemoryContextReset((*context).ecxt_per_tuple_memory);
            }
            (*context).ecxt_param_exec_vals = self.inputs.as_mut_ptr();
            let evaluate = (*state).evalfunc?;
            pg_guard_ffi_boundary(|| evaluate(state, context, &mut is_null))
        };
        // SAFETY: the datum has the expression's type, and is an input or in memory that lasts until the next call.
        (!is_null).then(|| unsafe { Value::new(datum, self.result_type) })
    }
}

/// Copies a node into the current memory context.
fn new_node<T>(node: T) -> *mut Node {
    // SAFETY: `palloc` returns memory of this size that is aligned for any node.
    unsafe {
        let copy = pg_sys::palloc(size_of::<T>()).cast::<T>();
        copy.write(node);
        copy.cast()
    }
}

/// Builds the `Param` that replaces a bound node, under a cast from text if the input is JSON text.
fn new_param(binding: &InputBinding) -> *mut Node {
    let (paramtype, paramcollid) = match binding.is_json_text {
        true => (pg_sys::TEXTOID, pg_sys::DEFAULT_COLLATION_OID),
        false => (binding.node.type_oid(), binding.node.collation()),
    };
    let header = |type_| pg_sys::Expr { type_ };
    let param = new_node(pg_sys::Param {
        xpr: header(NodeTag::T_Param),
        paramkind: pg_sys::ParamKind::PARAM_EXEC,
        paramid: binding.input as i32,
        paramtype,
        paramtypmod: -1,
        paramcollid,
        location: -1,
    });
    if !binding.is_json_text {
        return param;
    }
    new_node(pg_sys::CoerceViaIO {
        xpr: header(NodeTag::T_CoerceViaIO),
        arg: param.cast(),
        resulttype: binding.node.type_oid(),
        location: -1,
        ..Default::default()
    })
}

/// Pairs of an old node and its replacement.
type Swaps = Vec<(*mut Node, *mut Node)>;

/// A tree mutator that copies a tree and replaces some of its nodes.
///
/// # Safety
/// `swaps` must point to [`Swaps`], and the call must be inside `pg_guard_ffi_boundary`.
unsafe extern "C-unwind" fn swap_nodes(node: *mut Node, swaps: *mut c_void) -> *mut Node {
    // SAFETY: the caller's promise. This frame has nothing to drop if the mutator raises an error.
    unsafe {
        match (*swaps.cast::<Swaps>())
            .iter()
            .find(|(old, _)| *old == node)
        {
            Some(&(_, new)) => new,
            None => ffi::expression_tree_mutator(node, swap_nodes, swaps),
        }
    }
}
