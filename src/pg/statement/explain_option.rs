//! `EXPLAIN (MONOM)`, which adds PostgreSQL's own row estimate to each node. The hooks for it came with version 18.

use std::ffi::{CStr, c_char};
use std::ptr::{null, null_mut};

use once_cell::sync::OnceCell;
use pgrx::pg_sys;
use pgrx::pg_sys::ExplainState;

use super::explain::AnalysedQuery;
use crate::pg::base::{error_boundary, memory};

const NAME: &CStr = c"monom";

/// The rows that PostgreSQL alone expects of a plan node.
#[derive(Clone, Copy)]
pub struct NodeRows {
    pub id: i32,
    pub tag: pg_sys::NodeTag,
    pub rows: f64,
}

/// The option's state in one EXPLAIN: the estimates, sorted by node ID. It lives in EXPLAIN's memory context.
type State = *const [NodeRows];

struct Installed {
    postgres_rows: fn(AnalysedQuery) -> Vec<NodeRows>,
    previous_one_query: pg_sys::ExplainOneQuery_hook_type,
    previous_per_node: pg_sys::explain_per_node_hook_type,
}

static INSTALLED: OnceCell<Installed> = OnceCell::new();

unsafe extern "C-unwind" {
    /// Declared without pgrx's guard, so that the query's errors pass through unchanged.
    fn standard_ExplainOneQuery(
        query: *mut pg_sys::Query,
        options: i32,
        into: *mut pg_sys::IntoClause,
        explain: *mut ExplainState,
        source: *const c_char,
        params: pg_sys::ParamListInfo,
        env: *mut pg_sys::QueryEnvironment,
    );
}

pub fn install(postgres_rows: fn(AnalysedQuery) -> Vec<NodeRows>) {
    // SAFETY: the name is static, and each hook calls the one that it replaces.
    INSTALLED.get_or_init(|| unsafe {
        pg_sys::RegisterExtensionExplainOption(NAME.as_ptr(), Some(parse_option));
        Installed {
            postgres_rows,
            previous_one_query: (&raw mut pg_sys::ExplainOneQuery_hook).replace(Some(one_query)),
            previous_per_node: (&raw mut pg_sys::explain_per_node_hook).replace(Some(per_node)),
        }
    });
}

/// Returns the option's state, or null if the option is off.
///
/// # Safety
/// `explain` must be the state of an EXPLAIN that is under way.
unsafe fn state(explain: *mut ExplainState) -> *mut State {
    // SAFETY: the caller's promise.
    unsafe {
        pg_sys::GetExplainExtensionState(explain, pg_sys::GetExplainExtensionId(NAME.as_ptr()))
            .cast()
    }
}

/// Copies a slice into the current memory context.
fn palloc_copy<T: Copy>(items: &[T]) -> *mut [T] {
    // SAFETY: the allocation has the slice's size, and is aligned for any of our types.
    unsafe {
        let copy = pg_sys::palloc(size_of_val(items)).cast::<T>();
        copy.copy_from_nonoverlapping(items.as_ptr(), items.len());
        std::ptr::slice_from_raw_parts_mut(copy, items.len())
    }
}

unsafe extern "C-unwind" fn parse_option(
    explain: *mut ExplainState,
    option: *mut pg_sys::DefElem,
    _parser: *mut pg_sys::ParseState,
) {
    // SAFETY: the current memory context is that of `explain`, and this frame has nothing to drop.
    unsafe {
        error_boundary::in_command(|| {
            let state = match pg_sys::defGetBoolean(option) {
                true => palloc_copy::<State>(&[&[]]).cast(),
                false => null_mut(),
            };
            let id = pg_sys::GetExplainExtensionId(NAME.as_ptr());
            pg_sys::SetExplainExtensionState(explain, id, state);
        });
    }
}

/// Works out PostgreSQL's estimates before EXPLAIN plans the query, which changes it.
unsafe extern "C-unwind" fn one_query(
    query: *mut pg_sys::Query,
    options: i32,
    into: *mut pg_sys::IntoClause,
    explain: *mut ExplainState,
    source: *const c_char,
    params: pg_sys::ParamListInfo,
    env: *mut pg_sys::QueryEnvironment,
) {
    let Some(installed) = INSTALLED.get() else {
        return;
    };
    let previous = installed.previous_one_query;
    let next = previous.unwrap_or(standard_ExplainOneQuery);
    // SAFETY: the arguments outlive the scratch context, and this frame has nothing to drop.
    unsafe {
        error_boundary::in_command(|| {
            let Some(state) = state(explain).as_mut() else {
                return;
            };
            let generic = u32::from((*explain).generic) * pg_sys::EXEC_FLAG_EXPLAIN_GENERIC;
            let mut nodes = memory::with_scratch(|memory| {
                (installed.postgres_rows)(AnalysedQuery {
                    memory,
                    query,
                    source,
                    cursor_options: options,
                    parameters: params,
                    environment: env,
                    explain_flags: pg_sys::EXEC_FLAG_EXPLAIN_ONLY | generic,
                })
            });
            nodes.sort_by_key(|node| node.id);
            *state = palloc_copy(&nodes);
        });
        next(query, options, into, explain, source, params, env);
    }
}

unsafe extern "C-unwind" fn per_node(
    node: *mut pg_sys::PlanState,
    ancestors: *mut pg_sys::List,
    relationship: *const c_char,
    name: *const c_char,
    explain: *mut ExplainState,
) {
    let previous = INSTALLED.get().and_then(|hooks| hooks.previous_per_node);
    // SAFETY: the node has its plan, the state lasts as long as `explain`, and this frame has nothing to drop.
    unsafe {
        if let Some(previous) = previous {
            previous(node, ancestors, relationship, name, explain);
        }
        error_boundary::in_command(|| {
            let nodes = state(explain).as_ref().map_or(&[][..], |&nodes| &*nodes);
            let plan = &*(*node).plan;
            // EXPLAIN planned the query again, and the table could have changed in between.
            if let Ok(index) = nodes.binary_search_by_key(&plan.plan_node_id, |node| node.id)
                && nodes[index].tag == plan.type_
            {
                let label = c"PostgreSQL Rows".as_ptr();
                pg_sys::ExplainPropertyFloat(label, null(), nodes[index].rows, 0, explain);
            }
        });
    }
}
