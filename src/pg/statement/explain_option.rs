//! `EXPLAIN (MONOM)`, which PostgreSQL has hooks for from version 18.
//!
//! SAFETY, for this whole file: as in `hooks.rs`. The option's state is allocated with EXPLAIN's own.

use std::ffi::{CStr, c_char};

use once_cell::sync::OnceCell;
use pgrx::pg_sys;
use pgrx::pg_sys::ExplainState;

use super::explain::AnalysedQuery;
use crate::pg::base::{error_boundary, memory};

const NAME: &CStr = c"monom";

/// The rows that PostgreSQL alone expects of a node of the plan.
#[derive(Clone, Copy)]
pub struct NodeRows {
    pub id: i32,
    pub kind: pg_sys::NodeTag,
    pub rows: f64,
}

/// The option's state, in the order of the nodes' ids.
struct State(*const [NodeRows]);

struct Installed {
    postgres_rows: fn(AnalysedQuery) -> Vec<NodeRows>,
    previous_one_query: pg_sys::ExplainOneQuery_hook_type,
    previous_per_node: pg_sys::explain_per_node_hook_type,
}

static INSTALLED: OnceCell<Installed> = OnceCell::new();

pub fn install(postgres_rows: fn(AnalysedQuery) -> Vec<NodeRows>) {
    INSTALLED.get_or_init(|| unsafe {
        pg_sys::RegisterExtensionExplainOption(NAME.as_ptr(), Some(option));
        Installed {
            postgres_rows,
            previous_one_query: (&raw mut pg_sys::ExplainOneQuery_hook).replace(Some(one_query)),
            previous_per_node: (&raw mut pg_sys::explain_per_node_hook).replace(Some(per_node)),
        }
    });
}

/// `None` unless the option is on.
unsafe fn state<'a>(explain: *mut ExplainState) -> Option<&'a mut State> {
    unsafe {
        pg_sys::GetExplainExtensionState(explain, pg_sys::GetExplainExtensionId(NAME.as_ptr()))
            .cast::<State>()
            .as_mut()
    }
}

/// A copy in the current memory context.
fn allocated(nodes: &[NodeRows]) -> State {
    unsafe {
        let copy = pg_sys::palloc(size_of_val(nodes)).cast::<NodeRows>();
        copy.copy_from_nonoverlapping(nodes.as_ptr(), nodes.len());
        State(std::ptr::slice_from_raw_parts(copy, nodes.len()))
    }
}

unsafe extern "C-unwind" fn option(
    explain: *mut ExplainState,
    option: *mut pg_sys::DefElem,
    _parser: *mut pg_sys::ParseState,
) {
    unsafe {
        error_boundary::in_command(|| {
            let mut state = std::ptr::null_mut();
            if pg_sys::defGetBoolean(option) {
                state = pg_sys::palloc(size_of::<State>());
                state.cast::<State>().write(allocated(&[]));
            }
            pg_sys::SetExplainExtensionState(
                explain,
                pg_sys::GetExplainExtensionId(NAME.as_ptr()),
                state,
            );
        });
    }
}

unsafe extern "C-unwind" fn one_query(
    query: *mut pg_sys::Query,
    cursor_options: i32,
    into: *mut pg_sys::IntoClause,
    explain: *mut ExplainState,
    source: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    let Some(installed) = INSTALLED.get() else {
        return;
    };
    unsafe {
        error_boundary::in_command(|| {
            let Some(state) = state(explain) else { return };
            let generic = if (*explain).generic {
                pg_sys::EXEC_FLAG_EXPLAIN_GENERIC
            } else {
                0
            };
            let explain_flags = pg_sys::EXEC_FLAG_EXPLAIN_ONLY | generic;
            let mut nodes = memory::with_scratch(|memory| {
                (installed.postgres_rows)(AnalysedQuery {
                    memory,
                    query,
                    source,
                    cursor_options,
                    parameters,
                    environment,
                    explain_flags,
                })
            });
            nodes.sort_by_key(|node| node.id);
            *state = allocated(&nodes);
        });
        let next = installed
            .previous_one_query
            .unwrap_or(standard_ExplainOneQuery);
        next(
            query,
            cursor_options,
            into,
            explain,
            source,
            parameters,
            environment,
        );
    }
}

unsafe extern "C-unwind" {
    /// Without pgrx's guard, so that the query's errors pass as if we were not there.
    fn standard_ExplainOneQuery(
        query: *mut pg_sys::Query,
        cursor_options: i32,
        into: *mut pg_sys::IntoClause,
        explain: *mut ExplainState,
        source: *const c_char,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
    );
}

unsafe extern "C-unwind" fn per_node(
    node: *mut pg_sys::PlanState,
    ancestors: *mut pg_sys::List,
    relationship: *const c_char,
    name: *const c_char,
    explain: *mut ExplainState,
) {
    unsafe {
        if let Some(previous) = INSTALLED
            .get()
            .and_then(|installed| installed.previous_per_node)
        {
            previous(node, ancestors, relationship, name, explain);
        }
        error_boundary::in_command(|| {
            let (nodes, plan) = (
                state(explain).map_or(&[][..], |state| &*state.0),
                &*(*node).plan,
            );
            let found = nodes
                .binary_search_by_key(&plan.plan_node_id, |node| node.id)
                .map(|at| nodes[at]);
            // EXPLAIN planned the query again, and the table could have changed in between.
            if let Some(found) = found.ok().filter(|found| found.kind == plan.type_) {
                pg_sys::ExplainPropertyFloat(
                    c"PostgreSQL Rows".as_ptr(),
                    std::ptr::null(),
                    found.rows,
                    0,
                    explain,
                );
            }
        });
    }
}
