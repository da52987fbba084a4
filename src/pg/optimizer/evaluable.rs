//! A query's expression, made into a function of a model's values that runs only allowed code.
//!
//! SAFETY, for this whole file: as in `expr.rs`. A formula's parameters are its inputs, in their order.

use std::ffi::{CStr, c_void};
use std::time::Duration;

use monom_models::limits;
use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{NodeTag, Oid};

use super::root::Root;
use crate::pg::backend::{fallible, session};
use crate::pg::base::error_boundary::Finally;
use crate::pg::base::{ffi, memory};
use crate::pg::catalog::length;
use crate::pg::catalog::value::Value;
use crate::pg::nodes::expr::Expr;
use crate::pg::nodes::tree;
use crate::pg::os::cpu_timer::CpuTimer;

/// The rows on which a formula may raise an error. Each error takes some microseconds.
const MOST_FAILURES: usize = 128;
/// The settings that an allowed function's result can depend on, as far as an estimate would notice.
const SETTINGS: [&CStr; 4] = [
    c"TimeZone",
    c"DateStyle",
    c"IntervalStyle",
    c"default_text_search_config",
];
const ROWS_PER_RESET: usize = 32;

/// A part of an expression whose values the caller has.
#[derive(Clone, Copy)]
pub struct InputBinding<'a> {
    pub node: Expr<'a>,
    /// Which of the formula's inputs fills it.
    pub input: usize,
    /// The input is the text of a JSON value, and the part is that value.
    pub is_json_text: bool,
}

/// Why a formula gives no results.
#[derive(Clone, Copy, PartialEq)]
pub enum EvaluationError {
    Fails,
    TooCostly,
}

/// An expression whose columns have been replaced with numbered inputs.
#[derive(Clone, Copy)]
pub struct EvaluableExpr<'p> {
    tree: Expr<'p>,
    inputs: usize,
}

impl<'p> EvaluableExpr<'p> {
    /// `None` if the expression's constant parts raise an error. Every node outside the holes must only
    /// compute, in a short time and with PostgreSQL's own code.
    pub fn new(
        root: Root<'p>,
        expression: Expr<'p>,
        holes: &[InputBinding],
        inputs: usize,
    ) -> Option<Self> {
        let swap = |hole: &InputBinding| Swap {
            old: hole.node.raw(),
            new: root.memory().enter(|| unsafe { parameter(hole) }),
        };
        let swaps: Vec<_> = holes.iter().map(swap).collect();
        let context = (&raw const swaps).cast_mut().cast();
        let tree = root.memory().enter(|| unsafe {
            Expr::from_raw(pg_guard_ffi_boundary(|| {
                swap_nodes(expression.raw(), context)
            }))
        });
        let tree = if tree.is_immutable() {
            tree
        } else {
            fallible::ignoring_errors(|| quietly(|| root.estimate_expression_value(tree)))?
        };
        Some(Self { tree, inputs })
    }

    /// Formulas with the same text give the same results.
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
                let value = unsafe { pg_sys::GetConfigOption(name.as_ptr(), false, false) };
                text.extend(unsafe { CStr::from_ptr(value) }.to_bytes_with_nul());
            }
        }
        text
    }

    /// Shows `visit` the result of each of the `rows`; `None` is NULL, and stands for an error too.
    /// `input` gives a row's value of one of the inputs. The time taken comes out of `allowance`.
    ///
    /// Nothing of an error or a notice is shown or logged, since it could quote a value. Errors are
    /// borne on a few rows, which another clause may keep from the formula when the query runs.
    pub fn run<'v>(
        self,
        rows: usize,
        allowance: &mut Duration,
        input: impl Fn(usize, usize) -> Option<Value<'v>>,
        mut visit: impl FnMut(Option<Value>),
    ) -> Result<(), EvaluationError> {
        let mut stopwatch = CpuTimer::start(*allowance);
        let (mut row, mut failures, mut has_result) = (0, 0, false);
        // PostgreSQL's own estimators try a plain operator on common values, and raise its errors.
        let parts = tree::children(self.tree);
        let is_plain = parts
            .iter()
            .all(|part| tree::children(part.strip_relabel()).is_empty());
        let most_failures = if is_plain { 0 } else { MOST_FAILURES };
        let mut is_late = allowance.is_zero();
        while row < rows && !is_late && failures <= most_failures {
            let go_on = || {
                let mut machine = Machine::new(self);
                while row < rows && !is_late {
                    let result = machine.evaluate(row, &input);
                    has_result |= result.is_some();
                    visit(result);
                    row += 1;
                    is_late = stopwatch.has_run_out();
                }
            };
            if memory::with_scratch(|_| fallible::ignoring_errors(|| quietly(go_on))).is_none() {
                visit(None);
                (row, failures) = (row + 1, failures + 1);
                is_late = stopwatch.has_run_out();
            }
        }
        *allowance = stopwatch.left();
        if failures > most_failures || failures > 0 && !has_result {
            Err(EvaluationError::Fails)
        } else if row < rows {
            Err(EvaluationError::TooCostly)
        } else {
            Ok(())
        }
    }
}

/// The executor's state for a formula, in the current memory context.
struct Machine {
    state: *mut pg_sys::ExprState,
    context: *mut pg_sys::ExprContext,
    inputs: Vec<pg_sys::ParamExecData>,
    /// For each input, once it has had a value.
    holds_numerics: Vec<Option<bool>>,
    kind: Oid,
}

impl Machine {
    fn new(formula: EvaluableExpr) -> Self {
        unsafe {
            pg_sys::fix_opfuncids(formula.tree.raw());
            Self {
                state: pg_sys::ExecInitExpr(formula.tree.raw().cast(), std::ptr::null_mut()),
                context: pg_sys::CreateStandaloneExprContext(),
                inputs: vec![pg_sys::ParamExecData::default(); formula.inputs],
                holds_numerics: vec![None; formula.inputs],
                kind: formula.tree.type_oid(),
            }
        }
    }

    /// The result holds until the next call, and until then the row's memory is current. A row whose numerics
    /// have more digits than the allow list reckons with gives NULL.
    fn evaluate<'s, 'v: 's>(
        &'s mut self,
        row: usize,
        input: impl Fn(usize, usize) -> Option<Value<'v>>,
    ) -> Option<Value<'s>> {
        for (at, slot) in self.inputs.iter_mut().enumerate() {
            let value = input(row, at);
            if let Some(value) = value
                && *self.holds_numerics[at]
                    .get_or_insert_with(|| length::holds_numerics(value.type_oid()))
                && length::digits(value) > limits::VALUE_BYTES
            {
                return None;
            }
            slot.isnull = value.is_none();
            slot.value = value.map_or(0.into(), |value| value.datum());
        }
        let (state, context, mut is_null) = (self.state, self.context, false);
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
        (!is_null).then(|| unsafe { Value::new(datum, self.kind) })
    }
}

/// Runs `work` with notices and warnings off.
fn quietly<T>(work: impl FnOnce() -> T) -> T {
    unsafe {
        let levels = (pg_sys::client_min_messages, pg_sys::log_min_messages);
        let _restore = Finally(|| (pg_sys::client_min_messages, pg_sys::log_min_messages) = levels);
        pg_sys::client_min_messages = pg_sys::PGERROR as i32;
        pg_sys::log_min_messages = pg_sys::PGERROR as i32;
        work()
    }
}

unsafe fn new_node<T>(node: T) -> *mut pg_sys::Node {
    unsafe {
        let place = pg_sys::palloc(size_of::<T>()).cast::<T>();
        place.write(node);
        place.cast()
    }
}

unsafe fn parameter(hole: &InputBinding) -> *mut pg_sys::Node {
    let (kind, collation) = if hole.is_json_text {
        (pg_sys::TEXTOID, pg_sys::DEFAULT_COLLATION_OID)
    } else {
        (hole.node.type_oid(), hole.node.collation())
    };
    let header = |type_| pg_sys::Expr { type_ };
    unsafe {
        let parameter = new_node(pg_sys::Param {
            xpr: header(NodeTag::T_Param),
            paramkind: pg_sys::ParamKind::PARAM_EXEC,
            paramid: hole.input as i32,
            paramtype: kind,
            paramtypmod: -1,
            paramcollid: collation,
            location: -1,
        });
        if !hole.is_json_text {
            return parameter;
        }
        new_node(pg_sys::CoerceViaIO {
            xpr: header(NodeTag::T_CoerceViaIO),
            arg: parameter.cast(),
            resulttype: hole.node.type_oid(),
            location: -1,
            ..Default::default()
        })
    }
}

struct Swap {
    old: *mut pg_sys::Node,
    new: *mut pg_sys::Node,
}

/// A mutator that copies a tree and makes a `Vec` of [`Swap`]s in it. It has nothing to drop.
unsafe extern "C-unwind" fn swap_nodes(
    node: *mut pg_sys::Node,
    swaps: *mut c_void,
) -> *mut pg_sys::Node {
    unsafe {
        let listed = &*swaps.cast::<Vec<Swap>>();
        match listed.iter().find(|swap| swap.old == node) {
            Some(swap) => swap.new,
            None => ffi::expression_tree_mutator(node, swap_nodes, swaps),
        }
    }
}
