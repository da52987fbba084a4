//! PostgreSQL's functions, declared without pgrx's guard: it lacks them, or its guard is in the way.
//! One that can raise an error must be called inside `pg_guard_ffi_boundary`, or with nothing to drop.

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{
    ErrorData, GucSource, List, MemoryContext, Node, Oid, ParamListInfo, PlannedStmt, Query,
    Relation, Snapshot,
};

pub(super) type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;
pub(super) type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;
pub(super) type Checker = unsafe extern "C-unwind" fn(Oid, *mut c_void) -> bool;

unsafe extern "C-unwind" {
    pub(super) fn find_all_inheritors(
        parent: Oid,
        lock: c_int,
        parents: *mut *mut List,
    ) -> *mut List;
    pub(super) fn find_inheritance_children(parent: Oid, lock: c_int) -> *mut List;
    pub(super) fn get_partition_parent(relation: Oid, even_if_detached: bool) -> Oid;
    pub(super) fn FindDefaultConversion(namespace: Oid, from: i32, to: i32) -> Oid;
    pub(super) fn check_functions_in_node(
        node: *mut Node,
        checker: Checker,
        context: *mut c_void,
    ) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    pub(super) fn expression_tree_walker(
        node: *mut Node,
        walker: Walker,
        context: *mut c_void,
    ) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    pub(super) fn expression_tree_mutator(
        node: *mut Node,
        mutator: Mutator,
        context: *mut c_void,
    ) -> *mut Node;

    pub(super) fn standard_planner(
        query: *mut Query,
        source: *const c_char,
        options: c_int,
        parameters: ParamListInfo,
    ) -> *mut PlannedStmt;
    pub(super) fn ResetPlanCache();

    pub(super) fn CopyErrorData() -> *mut ErrorData;
    pub(super) fn ThrowErrorData(error: *mut ErrorData);
    pub(super) fn AllocSetContextCreateInternal(
        parent: MemoryContext,
        name: *const c_char,
        least: usize,
        first_block: usize,
        largest_block: usize,
    ) -> MemoryContext;
    pub(super) fn MemoryContextDelete(context: MemoryContext);

    pub(super) fn ApplySetting(
        snapshot: Snapshot,
        database: Oid,
        role: Oid,
        catalog: Relation,
        source: GucSource::Type,
    );
    pub(super) fn die(signal: c_int);
    pub(super) fn SignalHandlerForConfigReload(signal: c_int);
    #[cfg_attr(feature = "pg18", link_name = "pqsignal_be")]
    pub(super) fn pqsignal(signal: c_int, handler: unsafe extern "C-unwind" fn(c_int));
}
