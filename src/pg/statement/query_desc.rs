//! One run of a plan.
//!
//! SAFETY, for this whole file: as in `hooks.rs`. Nodes are read as their tags say.

use std::hash::{Hash, Hasher};

use pgrx::pg_sys;
use pgrx::pg_sys::NodeTag;
use rustc_hash::FxHasher;

use super::plan_reader;
use super::planned_stmt::PlannedStmt;
use crate::pg::base::error_boundary;
use crate::pg::base::list::items;
use crate::pg::base::memory::MemoryContext;
use crate::pg::base::node::wrapper;
use crate::pg::catalog;
use crate::pg::nodes::params::{Params, SourceText};

wrapper! {
    /// One execution of a plan.
    QueryDesc(pg_sys::QueryDesc)
}

/// The address of a [`QueryDesc`]. It can only be compared, so it may outlive the execution.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct QueryDescId(usize);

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

    /// Before it has started.
    pub fn instrument_rows(self) {
        unsafe { (*self.0).instrument_options |= pg_sys::InstrumentOption::INSTRUMENT_ROWS as i32 }
    }

    /// Once it has started: calls `release` when it is over, which may be while its transaction aborts.
    /// The run can then no longer be read, nor can the catalogs.
    pub fn on_release(self, release: fn(QueryDescId)) {
        let memory = unsafe { MemoryContext::from_raw((*self.get().estate).es_query_cxt) };
        let guarded = |(release, run): (fn(QueryDescId), QueryDescId)| {
            _ = error_boundary::catch(|| release(run))
        };
        memory.on_reset(guarded, (release, self.id()));
    }

    /// Once it has started: the same for plans that do the same things in the same order, whichever
    /// partitions they read.
    pub fn plan_fingerprint(self) -> u32 {
        let mut hasher = FxHasher::default();
        let subplans = unsafe { items((*self.get().estate).es_subplanstates) };
        let tops = subplans.chain([self.get().planstate]);
        let mut pending: Vec<_> = tops.map(|top| (top, false)).collect();
        let mut scans_in_appends = 0_u128;
        while let Some((state, is_appended)) = pending.pop() {
            let Some(plan) = (unsafe { state.as_ref() }).map(|state| state.plan) else {
                hasher.write_u8(0);
                continue;
            };
            let shape = unsafe { plan_reader::NodeSignature::of(plan) };
            let is_partition = is_appended && self.plan().table(shape.scanned).is_some();
            if is_partition {
                scans_in_appends |=
                    1 << (unsafe { way_of_scanning(state) } % u64::from(u128::BITS));
                continue;
            }
            shape.hash(&mut hasher);
            if shape.tag == NodeTag::T_Agg {
                hasher.write_u32(unsafe { (*plan.cast::<pg_sys::Agg>()).aggstrategy });
            }
            let appends = matches!(shape.tag, NodeTag::T_Append | NodeTag::T_MergeAppend);
            let children = unsafe { plan_reader::children(state) };
            pending.extend(children.into_iter().map(|child| (child, appends)));
        }
        // Compiling can take far longer than the run, and the estimates decide on it.
        hasher.write_i32(self.plan().get().jitFlags);
        hasher.write_u128(scans_in_appends);
        hasher.finish() as u32
    }
}

/// A hash of a scan's kind and its indexes' columns, which the partitions of a table share.
unsafe fn way_of_scanning(scan: *mut pg_sys::PlanState) -> u64 {
    let (mut hasher, mut pending) = (FxHasher::default(), vec![scan]);
    while let Some(state) = pending.pop() {
        let shape = unsafe { plan_reader::NodeSignature::of((*state).plan) };
        (shape.tag, catalog::index_columns(shape.index)).hash(&mut hasher);
        pending.extend(unsafe { plan_reader::children(state) });
    }
    hasher.finish()
}
