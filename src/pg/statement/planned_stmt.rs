//! A finished plan: reading it, attaching data to it, and invalidating it in every backend.
//!
//! The plan cache copies a plan, so attached data has to be made of nodes. It goes into `invalItems`, the plan's list
//! of dependencies, as items of a system cache that does not exist.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{NodeTag, Oid, SysCacheIdentifier};

use super::plan::Plan;
use crate::pg::base::ffi;
use crate::pg::base::list::{self, items};
use crate::pg::base::node::wrapper;
use crate::pg::optimizer::plan_source::{self, PlanSource};
use crate::pg::optimizer::root::RteId;

const DATA_CACHE: i32 = -0x6d6f_6e6f;
/// A plan is invalidated by passing its hash off as that of a function which the plan depends on.
const INVALIDATION_CACHE: i32 = SysCacheIdentifier::PROCOID as i32;

wrapper! {
    /// A finished plan, which the plan cache may keep.
    PlannedStmt(pg_sys::PlannedStmt)
}

impl<'a> PlannedStmt<'a> {
    /// Returns the query ID, which statements share if they differ only in their constants, or zero for none.
    pub fn query_id(self) -> u64 {
        u64::from_ne_bytes(self.get().queryId.to_ne_bytes())
    }

    pub fn writes(self) -> bool {
        self.get().commandType != pg_sys::CmdType::CMD_SELECT || self.get().hasModifyingCTE
    }

    pub fn locks_rows(self) -> bool {
        self.writes() || !self.get().rowMarks.is_null()
    }

    pub fn is_parallel(self) -> bool {
        self.get().parallelModeNeeded
    }

    pub fn jit_flags(self) -> i32 {
        self.get().jitFlags
    }

    pub fn top(self) -> Plan<'a> {
        // SAFETY: only a utility statement lacks a plan tree, and none is wrapped.
        unsafe { Plan::from_raw(self.get().planTree) }
    }

    /// Returns the top node of each subplan and CTE that the planner kept.
    pub fn subplans(self) -> impl Iterator<Item = Plan<'a>> {
        // SAFETY: `subplans` is a list of nulls and nodes of this plan.
        unsafe {
            let kept = items::<pg_sys::Plan>(self.get().subplans).filter(|top| !top.is_null());
            kept.map(|top| Plan::from_raw(top))
        }
    }

    pub fn cost(self) -> f64 {
        self.top().get().total_cost
    }

    /// Sets the total cost of a plan that has just been made, by which the plan cache will judge it.
    pub fn set_cost(self, cost: f64) {
        // SAFETY: the top node is allocated, and the executor reads none of its costs.
        unsafe {
            let top = self.top().raw();
            ((*top).startup_cost, (*top).total_cost) = ((*top).startup_cost.min(cost), cost);
        }
    }

    fn rte(self, rti: u32) -> Option<&'a pg_sys::RangeTblEntry> {
        // SAFETY: `rtable` is the plan's list of range table entries.
        unsafe { list::nth::<pg_sys::RangeTblEntry>(self.get().rtable, rti as usize - 1)?.as_ref() }
    }

    pub(super) fn rte_id(self, rti: u32) -> Option<RteId> {
        Some(RteId(self.rte(rti)?.eref))
    }

    /// Returns the table that has this range table index, or `None` for a subquery, a function and the like.
    pub fn table(self, rti: u32) -> Option<Oid> {
        let rte = self.rte(rti)?;
        (rte.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(rte.relid)
    }

    /// Returns the name by which the query refers to a relation. A partition has that of its table.
    pub fn alias(self, rti: u32) -> &'a CStr {
        // SAFETY: every range table entry has an `eref` with a name, which lives as long as the plan.
        let name = |id: RteId| unsafe { CStr::from_ptr((*id.0).aliasname) };
        self.rte_id(rti).map_or(c"", name)
    }

    /// If this is a prepared statement's generic plan, has the statement planned for each execution from now on, and
    /// returns whether that was possible. The plan stays cached.
    pub fn force_custom_plans(self, tag: u8) -> bool {
        // SAFETY: the entry is used at once.
        let source = unsafe { PlanSource::find_by_plan(self.raw()) };
        plan_source::is_mode_auto() && source.is_some_and(|source| source.force_custom_plans(tag))
    }

    /// Keeps the plan cache from using the plan for another role.
    pub fn set_depends_on_role(self) {
        // SAFETY: sets a flag in the live struct, to which no reference is held.
        unsafe { (*self.0).dependsOnRole = true }
    }

    /// Attaches data to a plan, and makes [`invalidate_plans`] with `hash` apply to it. Only a plan that the planner
    /// has just returned will do, since the data goes into the current memory context.
    pub fn attach_words(self, hash: u32, words: &[u32]) {
        // SAFETY: the boundary turns running out of memory into a panic.
        unsafe { pg_guard_ffi_boundary(|| self.attach_words_unguarded(hash, words)) }
    }

    /// # Safety
    /// The caller's frames must have nothing to drop, since an error leaves them by `longjmp`.
    #[inline]
    pub(super) unsafe fn attach_words_unguarded(self, hash: u32, words: &[u32]) {
        let data = words.iter().map(|&word| (DATA_CACHE, word));
        for (cache, word) in [(INVALIDATION_CACHE, hash)].into_iter().chain(data) {
            // SAFETY: the allocation fits the item, and is in the context that the planner made the plan in.
            unsafe {
                let item = ffi::palloc(size_of::<pg_sys::PlanInvalItem>());
                item.cast::<pg_sys::PlanInvalItem>()
                    .write(pg_sys::PlanInvalItem {
                        type_: NodeTag::T_PlanInvalItem,
                        cacheId: cache,
                        hashValue: word,
                    });
                (*self.0).invalItems = ffi::lappend((*self.0).invalItems, item);
            }
        }
    }

    /// Removes the attached data from a copy of a cached plan, so that other data can be attached.
    pub fn detach_words(self) {
        // SAFETY: `invalItems` is a list of `PlanInvalItem`s. The new list is in the current context, as the copy is.
        unsafe {
            let all = items::<pg_sys::PlanInvalItem>(self.get().invalItems);
            (*self.0).invalItems = list::list_of(all.filter(|&item| (*item).cacheId != DATA_CACHE));
        }
    }

    pub fn attached_words(self) -> impl Iterator<Item = u32> {
        // SAFETY: `invalItems` is a list of `PlanInvalItem`s, which live as long as the plan.
        unsafe { items::<pg_sys::PlanInvalItem>(self.get().invalItems).map(|item| &*item) }
            .filter(|item| item.cacheId == DATA_CACHE)
            .map(|item| item.hashValue)
    }
}

/// Invalidates the cached plans with this hash in every backend of the database. This needs no transaction, and works
/// on a standby.
pub fn invalidate_plans(hash: u32) {
    // SAFETY: the message has the layout of a catalog cache's, and is copied into the queue.
    unsafe {
        let message = ffi::CacheMessage {
            cache: INVALIDATION_CACHE as i8,
            database: pg_sys::MyDatabaseId,
            hash,
            unused: 0,
        };
        pg_guard_ffi_boundary(|| ffi::SendSharedInvalidMessages(&message, 1));
    }
    // This backend might not read the queue before it runs the statement again.
    invalidate_local_plans(hash);
}

/// Invalidates this backend's cached plans with this hash.
pub fn invalidate_local_plans(hash: u32) {
    // SAFETY: invalidation callbacks only mark entries, and may be called at any time.
    unsafe { pg_sys::CallSyscacheCallbacks(INVALIDATION_CACHE, hash) }
}
