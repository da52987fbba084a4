//! The arguments of one call of the planner, with which a statement can also be planned again.

use std::ffi::{c_char, c_int};
use std::marker::PhantomData;
use std::ptr::null_mut;

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;

use super::planned_stmt::PlannedStmt;
use super::query::Query;
use crate::pg::base::error_boundary::quietly;
use crate::pg::base::ffi;
use crate::pg::nodes::params::{Params, SourceText};
use crate::pg::optimizer::hooks::bypassed_if;
use crate::pg::optimizer::plan_source::{CursorOptions, PlanSource};

#[derive(Clone, Copy)]
pub struct PlannerCall<'a> {
    pub(super) planner: pg_sys::planner_hook_type,
    pub(super) query: *mut pg_sys::Query,
    pub(super) source: *const c_char,
    pub(super) options: c_int,
    pub(super) params: pg_sys::ParamListInfo,
    pub(super) lifetime: PhantomData<&'a pg_sys::Query>,
}

impl<'a> PlannerCall<'a> {
    pub fn query(self) -> Query<'a> {
        // SAFETY: the planner's arguments last for `'a`.
        unsafe { Query::from_raw(self.query) }
    }

    pub fn text(self) -> SourceText<'a> {
        let query = self.query().get();
        // SAFETY: the planner's arguments last for `'a`.
        unsafe { SourceText::new(self.source, query.stmt_location, query.stmt_len) }
    }

    pub fn params(self) -> Params<'a> {
        // SAFETY: the planner's arguments last for `'a`.
        unsafe { Params::from_raw(self.params) }
    }

    pub fn options(self) -> CursorOptions {
        CursorOptions(self.options)
    }

    /// Returns the plan cache's entry for the statement, if the cache chooses between generic and custom plans for it.
    /// This searches all the backend's entries.
    pub fn plan_source(self) -> Option<PlanSource<'a>> {
        // SAFETY: the planning lasts for `'a`.
        unsafe { PlanSource::find(self.source) }
    }

    /// Returns a copy of the generic plan that the plan cache would have used in place of this planning, ready to run.
    pub fn cached_generic_plan(self) -> Option<PlannedStmt<'a>> {
        let plan = self.plan_source()?.locked_generic_plan()?;
        // SAFETY: the copy goes into the context that this call's plan is in.
        Some(unsafe { PlannedStmt::from_raw(pg_sys::copyObjectImpl(plan.cast()).cast()) })
    }

    /// Returns the same call without the parameters' values, which makes a generic plan.
    pub fn without_params(self) -> Self {
        let params = null_mut();
        Self { params, ..self }
    }

    /// Returns the same call for a copy of the query, since the planner changes the one that it is given.
    pub(super) fn copied(self) -> Self {
        // SAFETY: the copy goes into the context that the plan will be in.
        let query = unsafe { pg_sys::copyObjectImpl(self.query.cast()).cast() };
        Self { query, ..self }
    }

    /// Plans a copy of the query without our planner hooks. The user has had any notices from the first planning, so these are not shown.
    pub fn plan_as_postgres(self) -> PlannedStmt<'a> {
        let call = self.copied();
        // SAFETY: the boundary turns the planner's errors into panics, and the plan lasts as long as the first one.
        quietly(|| unsafe { PlannedStmt::from_raw(pg_guard_ffi_boundary(|| call.plan(true))) })
    }

    /// # Safety
    /// The planner's errors leave the caller's frames by `longjmp`.
    #[inline]
    pub(super) unsafe fn plan(self, is_bypassed: bool) -> *mut pg_sys::PlannedStmt {
        let planner = self.planner.unwrap_or(ffi::standard_planner);
        // SAFETY: these are the arguments of `planner_hook`, or copies of them.
        let plan = || unsafe { planner(self.query, self.source, self.options, self.params) };
        bypassed_if(is_bypassed, plan)
    }
}
