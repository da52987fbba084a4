//! `EXPLAIN (MONOM)`, which PostgreSQL has hooks for from version 18.
//!
//! SAFETY, for this whole file: as in `hooks.rs`. The option's state is allocated with EXPLAIN's own.

use std::ffi::{CStr, c_char};

use pgrx::pg_guard;
use pgrx::pg_sys::{self, ffi::pg_guard_ffi_boundary};

use super::plan::Statement;
use crate::functions::explain::postgres_rows;

const NAME: &CStr = c"monom";

static mut ONE_QUERY: pg_sys::ExplainOneQuery_hook_type = None;
static mut PER_NODE: pg_sys::explain_per_node_hook_type = None;

/// What the option has to say of the query being explained, in the order of the nodes' ids.
struct Notes(*const [Note]);

#[derive(Clone, Copy)]
struct Note {
    id: i32,
    kind: pg_sys::NodeTag,
    rows: f64,
}

pub(super) fn install() {
    unsafe {
        pg_sys::RegisterExtensionExplainOption(NAME.as_ptr(), Some(option));
        ONE_QUERY = (&raw mut pg_sys::ExplainOneQuery_hook).replace(Some(one_query));
        PER_NODE = (&raw mut pg_sys::explain_per_node_hook).replace(Some(per_node));
    }
}

/// `None` unless the option is on.
unsafe fn notes<'a>(state: *mut pg_sys::ExplainState) -> Option<&'a mut Notes> {
    unsafe {
        pg_sys::GetExplainExtensionState(state, pg_sys::GetExplainExtensionId(NAME.as_ptr()))
            .cast::<Notes>()
            .as_mut()
    }
}

/// A copy in the current memory context.
fn allocated<T: Copy>(items: &[T]) -> *const [T] {
    unsafe {
        let copy: *mut T = pg_sys::palloc(size_of_val(items)).cast();
        copy.copy_from_nonoverlapping(items.as_ptr(), items.len());
        std::ptr::slice_from_raw_parts(copy, items.len())
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn option(
    state: *mut pg_sys::ExplainState,
    option: *mut pg_sys::DefElem,
    _parser: *mut pg_sys::ParseState,
) {
    unsafe {
        let mut own: *mut Notes = std::ptr::null_mut();
        if pg_sys::defGetBoolean(option) {
            own = pg_sys::palloc(size_of::<Notes>()).cast();
            own.write(Notes(allocated(&[])));
        }
        pg_sys::SetExplainExtensionState(
            state,
            pg_sys::GetExplainExtensionId(NAME.as_ptr()),
            own.cast(),
        );
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn one_query(
    query: *mut pg_sys::Query,
    cursor_options: i32,
    into: *mut pg_sys::IntoClause,
    state: *mut pg_sys::ExplainState,
    source: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    unsafe {
        if let Some(notes) = notes(state) {
            let generic: u32 = if (*state).generic {
                pg_sys::EXEC_FLAG_EXPLAIN_GENERIC
            } else {
                0
            };
            let explain_flags: u32 = pg_sys::EXEC_FLAG_EXPLAIN_ONLY | generic;
            let found = postgres_rows(Statement {
                query,
                source,
                cursor_options,
                parameters,
                environment,
                explain_flags,
            });
            let mut all: Vec<Note> = found
                .iter()
                .map(|(node, rows)| Note {
                    id: node.id,
                    kind: node.shape.0,
                    rows: *rows,
                })
                .collect();
            all.sort_by_key(|note| note.id);
            notes.0 = allocated(&all);
        }
        match ONE_QUERY {
            Some(before) => pg_guard_ffi_boundary(|| {
                before(
                    query,
                    cursor_options,
                    into,
                    state,
                    source,
                    parameters,
                    environment,
                )
            }),
            None => pg_sys::standard_ExplainOneQuery(
                query,
                cursor_options,
                into,
                state,
                source,
                parameters,
                environment,
            ),
        }
    }
}

#[pg_guard]
unsafe extern "C-unwind" fn per_node(
    node: *mut pg_sys::PlanState,
    ancestors: *mut pg_sys::List,
    relationship: *const c_char,
    name: *const c_char,
    state: *mut pg_sys::ExplainState,
) {
    unsafe {
        if let Some(before) = PER_NODE {
            pg_guard_ffi_boundary(|| before(node, ancestors, relationship, name, state));
        }
        let (all, plan): (&[Note], &pg_sys::Plan) =
            (notes(state).map_or(&[], |own| &*own.0), &*(*node).plan);
        let note = all
            .binary_search_by_key(&plan.plan_node_id, |note| note.id)
            .map(|at| all[at]);
        // EXPLAIN planned the query again, and the table could have changed in between.
        if let Some(note) = note.ok().filter(|note| note.kind == plan.type_) {
            pg_sys::ExplainPropertyFloat(
                c"PostgreSQL Rows".as_ptr(),
                std::ptr::null(),
                note.rows,
                0,
                state,
            );
        }
    }
}
