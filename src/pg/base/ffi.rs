//! PostgreSQL's functions that pgrx does not bind, or that must be called without its guard.
//!
//! The guard turns an error into a panic, which is wrong where the error must pass through unchanged (hooks), where C
//! frames lie between ours (tree walkers), and while an error is being reported. It is needless cost for a
//! function that raises no error and is called for every statement. A function here that can raise an
//! error must be called inside `pg_guard_ffi_boundary`, or from frames that have nothing to drop.

use std::ffi::{c_char, c_int, c_void};

use pgrx::pg_sys::{
    AggClauseCosts, AggSplit, DestReceiver, ErrorData, GucSource, List, MemoryContext, Node, Oid,
    ParamListInfo, ParseState, PlannedStmt, PlannerInfo, ProcessUtilityContext, Query,
    QueryCompletion, QueryDesc, QueryEnvironment, Relation, ScanDirection, Snapshot, TimestampTz,
    TypeName,
};

pub type Walker = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;
type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;
type Checker = unsafe extern "C-unwind" fn(Oid, *mut c_void) -> bool;

/// A `SharedInvalidationMessage` about one row of a system cache.
#[repr(C)]
pub struct CacheMessage {
    pub cache: i8,
    pub database: Oid,
    pub hash: u32,
    pub unused: u32,
}

/// The first fields of `PgStat_LocalState`.
#[repr(C)]
pub struct PgStatLocalState {
    shared_memory: [*mut c_void; 3],
    pub snapshot_mode: c_int,
}

unsafe extern "C-unwind" {
    pub static mut pgStatLocal: PgStatLocalState;
    #[cfg(feature = "pg18")]
    pub fn pgaio_error_cleanup();

    pub fn RegisterTimeout(id: c_int, handler: extern "C" fn()) -> c_int;
    pub fn enable_timeout_every(id: c_int, first: TimestampTz, milliseconds: c_int);
    pub fn disable_timeout(id: c_int, keep_indicator: bool);

    pub fn find_all_inheritors(parent: Oid, lock: c_int, parents: *mut *mut List) -> *mut List;
    pub fn find_inheritance_children(parent: Oid, lock: c_int) -> *mut List;
    pub fn get_partition_parent(relation: Oid, even_if_detached: bool) -> Oid;
    pub fn LookupTypeNameOid(state: *mut ParseState, ty: *const TypeName, missing_ok: bool) -> Oid;
    pub fn FindDefaultConversion(namespace: Oid, from: i32, to: i32) -> Oid;

    pub fn get_agg_clause_costs(
        root: *mut PlannerInfo,
        split: AggSplit::Type,
        costs: *mut AggClauseCosts,
    );

    pub fn get_func_leakproof(function: Oid) -> bool;
    pub fn check_functions_in_node(node: *mut Node, checker: Checker, arg: *mut c_void) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    pub fn expression_tree_walker(node: *mut Node, walker: Walker, arg: *mut c_void) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "raw_expression_tree_walker_impl")]
    pub fn raw_expression_tree_walker(node: *mut Node, walker: Walker, arg: *mut c_void) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
    pub fn query_tree_walker(query: *mut Query, walk: Walker, arg: *mut c_void, flags: i32)
    -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    pub fn expression_tree_mutator(node: *mut Node, mutate: Mutator, arg: *mut c_void)
    -> *mut Node;

    pub fn standard_planner(
        query: *mut Query,
        source: *const c_char,
        options: c_int,
        parameters: ParamListInfo,
    ) -> *mut PlannedStmt;
    pub fn ResetPlanCache();
    pub fn SendSharedInvalidMessages(messages: *const CacheMessage, count: c_int);

    pub fn GetCurrentStatementStartTimestamp() -> TimestampTz;
    pub fn GetCurrentTransactionStartTimestamp() -> TimestampTz;
    pub fn GetUserId() -> Oid;
    pub fn GetOuterUserId() -> Oid;
    pub fn GetAuthenticatedUserId() -> Oid;
    pub fn GetTempNamespaceState(schema: *mut Oid, toast_schema: *mut Oid);
    pub fn RecoveryInProgress() -> bool;

    pub fn EnableQueryId();
    pub fn standard_ExecutorStart(query: *mut QueryDesc, flags: c_int);
    pub fn standard_ExecutorRun(
        query: *mut QueryDesc,
        direction: ScanDirection::Type,
        count: u64,
        #[cfg(not(feature = "pg18"))] execute_once: bool,
    );
    pub fn standard_ExecutorFinish(query: *mut QueryDesc);
    pub fn standard_ExecutorEnd(query: *mut QueryDesc);
    pub fn standard_ProcessUtility(
        plan: *mut PlannedStmt,
        text: *const c_char,
        is_read_only: bool,
        context: ProcessUtilityContext::Type,
        parameters: ParamListInfo,
        environment: *mut QueryEnvironment,
        receiver: *mut DestReceiver,
        completion: *mut QueryCompletion,
    );

    pub fn geterrcode() -> c_int;
    pub fn CopyErrorData() -> *mut ErrorData;
    pub fn ThrowErrorData(error: *mut ErrorData);
    pub fn AllocSetContextCreateInternal(
        parent: MemoryContext,
        name: *const c_char,
        min_size: usize,
        first_block_size: usize,
        max_block_size: usize,
    ) -> MemoryContext;
    pub fn palloc(size: usize) -> *mut c_void;
    pub fn lappend(list: *mut List, item: *mut c_void) -> *mut List;
    pub fn MemoryContextDelete(context: MemoryContext);

    pub fn ApplySetting(snap: Snapshot, db: Oid, role: Oid, rel: Relation, source: GucSource::Type);
    pub fn die(signal: c_int);
    pub fn SignalHandlerForConfigReload(signal: c_int);
    #[cfg_attr(feature = "pg18", link_name = "pqsignal_be")]
    pub fn pqsignal(signal: c_int, handler: unsafe extern "C-unwind" fn(c_int));
}
