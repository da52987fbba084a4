//! PostgreSQL's functions, declared without pgrx's guard: it lacks them, or its guard is in the way.
//! One that can raise an error must be called inside `pg_guard_ffi_boundary`, or with nothing to drop.

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{
    ErrorData, GucSource, List, MemoryContext, Node, Oid, ParamListInfo, ParseState, PlannedStmt,
    Query, QueryDesc, Relation, ScanDirection, Snapshot, TimestampTz, TypeName, slock_t,
};

pub(in crate::pg) type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;
pub(in crate::pg) type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;
pub(in crate::pg) type Checker = unsafe extern "C-unwind" fn(Oid, *mut c_void) -> bool;

/// A `SharedInvalidationMessage` about one row of a system cache.
#[repr(C)]
pub(in crate::pg) struct CacheMessage {
    pub cache: i8,
    pub database: Oid,
    pub hash: u32,
    pub unused: u32,
}

/// The start of `PgStat_LocalState`.
#[repr(C)]
pub(in crate::pg) struct LocalStatistics {
    shared_memory: [*mut c_void; 3],
    pub snapshot_mode: c_int,
}

unsafe extern "C-unwind" {
    pub(in crate::pg) static mut pgStatLocal: LocalStatistics;
    #[cfg(feature = "pg18")]
    pub(in crate::pg) fn pgaio_error_cleanup();

    pub(in crate::pg) fn RegisterTimeout(id: c_int, handler: extern "C" fn()) -> c_int;
    pub(in crate::pg) fn enable_timeout_every(id: c_int, first: TimestampTz, milliseconds: c_int);
    pub(in crate::pg) fn disable_timeout(id: c_int, keep_indicator: bool);

    pub(in crate::pg) fn find_all_inheritors(
        parent: Oid,
        lock: c_int,
        parents: *mut *mut List,
    ) -> *mut List;
    pub(in crate::pg) fn find_inheritance_children(parent: Oid, lock: c_int) -> *mut List;
    pub(in crate::pg) fn get_partition_parent(relation: Oid, even_if_detached: bool) -> Oid;
    pub(in crate::pg) fn LookupTypeNameOid(
        state: *mut ParseState,
        name: *const TypeName,
        missing_ok: bool,
    ) -> Oid;
    pub(in crate::pg) fn FindDefaultConversion(namespace: Oid, from: i32, to: i32) -> Oid;
    pub(in crate::pg) fn check_functions_in_node(
        node: *mut Node,
        checker: Checker,
        context: *mut c_void,
    ) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    pub(in crate::pg) fn expression_tree_walker(
        node: *mut Node,
        walker: Walker,
        context: *mut c_void,
    ) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "raw_expression_tree_walker_impl")]
    pub(in crate::pg) fn raw_expression_tree_walker(
        node: *mut Node,
        walker: Walker,
        context: *mut c_void,
    ) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
    pub(in crate::pg) fn query_tree_walker(
        query: *mut Query,
        walker: Walker,
        context: *mut c_void,
        flags: c_int,
    ) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    pub(in crate::pg) fn expression_tree_mutator(
        node: *mut Node,
        mutator: Mutator,
        context: *mut c_void,
    ) -> *mut Node;

    pub(in crate::pg) fn standard_planner(
        query: *mut Query,
        source: *const c_char,
        options: c_int,
        parameters: ParamListInfo,
    ) -> *mut PlannedStmt;
    pub(in crate::pg) fn ResetPlanCache();
    pub(in crate::pg) fn SendSharedInvalidMessages(messages: *const CacheMessage, count: c_int);

    pub(in crate::pg) static compute_query_id: c_int;
    pub(in crate::pg) fn EnableQueryId();
    pub(in crate::pg) fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    pub(in crate::pg) fn standard_ExecutorRun(
        query: *mut QueryDesc,
        direction: ScanDirection::Type,
        count: u64,
        #[cfg(not(feature = "pg18"))] is_once: bool,
    );
    pub(in crate::pg) fn standard_ExecutorFinish(query: *mut QueryDesc);
    pub(in crate::pg) fn standard_ExecutorEnd(query: *mut QueryDesc);
    pub(in crate::pg) fn s_lock(
        lock: *mut slock_t,
        file: *const c_char,
        line: c_int,
        function: *const c_char,
    ) -> c_int;

    pub(in crate::pg) fn geterrcode() -> c_int;
    pub(in crate::pg) fn CopyErrorData() -> *mut ErrorData;
    pub(in crate::pg) fn ThrowErrorData(error: *mut ErrorData);
    pub(in crate::pg) fn AllocSetContextCreateInternal(
        parent: MemoryContext,
        name: *const c_char,
        least: usize,
        first_block: usize,
        largest_block: usize,
    ) -> MemoryContext;
    pub(in crate::pg) fn MemoryContextDelete(context: MemoryContext);

    pub(in crate::pg) fn ApplySetting(
        snapshot: Snapshot,
        database: Oid,
        role: Oid,
        catalog: Relation,
        source: GucSource::Type,
    );
    pub(in crate::pg) fn die(signal: c_int);
    pub(in crate::pg) fn SignalHandlerForConfigReload(signal: c_int);
    #[cfg_attr(feature = "pg18", link_name = "pqsignal_be")]
    pub(in crate::pg) fn pqsignal(signal: c_int, handler: unsafe extern "C-unwind" fn(c_int));
}
