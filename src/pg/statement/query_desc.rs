//! One execution of a plan. What needs a started executor is on a type of its own, [`StartedQuery`].

use pgrx::pg_sys;

use super::plan_state::PlanState;
use super::planned_stmt::PlannedStmt;
use crate::pg::base::error_boundary;
use crate::pg::base::list::items;
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::node::wrapper;
use crate::pg::nodes::params::{Params, SourceText};

wrapper! {
    /// One execution of a plan, which may not have started yet.
    QueryDesc(pg_sys::QueryDesc)
}

/// A [`QueryDesc`] between `ExecutorStart` and `ExecutorEnd`.
#[derive(Clone, Copy)]
pub struct StartedQuery<'a>(QueryDesc<'a>);

/// The address of a [`QueryDesc`]. It can only be compared, so it may outlive the execution.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct QueryDescId(pub(super) usize);

impl<'a> QueryDesc<'a> {
    pub fn id(self) -> QueryDescId {
        QueryDescId(self.raw().addr())
    }

    pub fn plan(self) -> PlannedStmt<'a> {
        // SAFETY: a plan outlives its execution.
        unsafe { PlannedStmt::from_raw(self.get().plannedstmt) }
    }

    pub fn text(self) -> SourceText<'a> {
        let plan = self.plan().get();
        // SAFETY: the text outlives the execution.
        unsafe { SourceText::new(self.get().sourceText, plan.stmt_location, plan.stmt_len) }
    }

    pub fn params(self) -> Params<'a> {
        // SAFETY: the parameters outlive the execution.
        unsafe { Params::from_raw(self.get().params) }
    }

    /// Has the executor count each node's rows. This has no effect once the executor has started.
    pub fn instrument_rows(self) {
        // SAFETY: sets a flag in the live struct, to which no reference is held.
        unsafe { (*self.0).instrument_options |= pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32 }
    }
}

impl<'a> StartedQuery<'a> {
    /// # Safety
    /// `ExecutorStart` must have returned for `raw`, and `ExecutorEnd` must not be called during `'a`.
    pub(super) unsafe fn from_raw(raw: *mut pg_sys::QueryDesc) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { QueryDesc::from_raw(raw) })
    }

    pub fn desc(self) -> QueryDesc<'a> {
        self.0
    }

    pub fn top(self) -> PlanState<'a> {
        // SAFETY: a started executor has its top node.
        unsafe { PlanState::from_raw(self.0.get().planstate) }
    }

    /// Returns the top node of each subplan and CTE, with `None` for one that the planner dropped.
    pub fn subplans(self) -> impl Iterator<Item = Option<PlanState<'a>>> {
        // SAFETY: a started executor has its `EState`, whose list holds nulls and nodes of this execution.
        unsafe {
            items((*self.0.get().estate).es_subplanstates).map(|top| PlanState::optional(top))
        }
    }

    /// Calls `release` when the executor's memory is freed. That may be during an abort, so `release` must not read
    /// the catalogs.
    pub fn on_release(self, release: fn(QueryDescId)) {
        // SAFETY: a started executor has its `EState`, whose context lasts until `ExecutorEnd`.
        let memory = unsafe { MemoryContext::from_raw((*self.0.get().estate).es_query_cxt) };
        let guarded =
            |(release, id): (fn(QueryDescId), _)| _ = error_boundary::catch(|| release(id));
        memory.on_reset(guarded, (release, self.0.id()));
    }
}
