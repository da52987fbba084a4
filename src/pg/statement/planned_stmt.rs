//! A finished plan: leaving a note in it, and having every connection make it again.
//!
//! The plan cache copies a plan, so the note lies in its list of what it depends on, as items of a
//! system cache that does not exist.
//!
//! SAFETY, for this whole file: as in `hooks.rs`.

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{NodeTag, Oid, SysCacheIdentifier};

use crate::pg::base::ffi;
use crate::pg::base::list::items;
use crate::pg::base::node::wrapper;
use crate::pg::optimizer::root::RteId;

const NOTE_CACHE: i32 = -0x6d6f_6e6f;
/// A plan's label passes for the hash of a function, whose change has the plan made again.
const LABEL_CACHE: i32 = SysCacheIdentifier::PROCOID as i32;

wrapper! {
    /// A finished plan, which the plan cache may keep.
    PlannedStmt(pg_sys::PlannedStmt)
}

impl PlannedStmt<'_> {
    /// The same for statements that differ only in their constants. Zero if PostgreSQL gives none.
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

    pub fn cost(self) -> f64 {
        unsafe { (*self.get().planTree).total_cost }
    }

    /// The relation's place in the plan's range table, whose entries share their names with the planner's.
    pub fn rti_of(self, name: RteId) -> Option<u32> {
        let mut entries = unsafe { items::<pg_sys::RangeTblEntry>(self.get().rtable) };
        let at = entries.position(|entry| unsafe { (*entry).eref } == name.0)?;
        Some(at as u32 + 1)
    }

    /// `None` unless that entry of the range table is a table.
    pub(in crate::pg) fn table(self, number: u32) -> Option<Oid> {
        let mut entries = unsafe { items::<pg_sys::RangeTblEntry>(self.get().rtable) };
        let entry = unsafe { &*entries.nth((number as usize).checked_sub(1)?)? };
        (entry.rtekind == pg_sys::RTEKind::RTE_RELATION).then_some(entry.relid)
    }

    /// Keeps a connection from using it for another role.
    pub fn set_depends_on_role(self) {
        unsafe { (*self.0).dependsOnRole = true }
    }

    /// `label` is for [`make_again`].
    pub fn attach_words(self, label: u32, words: impl IntoIterator<Item = u32>) {
        let add = |cache: i32, word: u32| unsafe {
            let item = pg_sys::palloc(size_of::<pg_sys::PlanInvalItem>());
            item.cast::<pg_sys::PlanInvalItem>()
                .write(pg_sys::PlanInvalItem {
                    type_: NodeTag::T_PlanInvalItem,
                    cacheId: cache,
                    hashValue: word,
                });
            (*self.0).invalItems = pg_sys::lappend((*self.0).invalItems, item);
        };
        add(LABEL_CACHE, label);
        words.into_iter().for_each(|word| add(NOTE_CACHE, word));
    }

    pub fn attached_words(self) -> impl Iterator<Item = u32> {
        unsafe { items::<pg_sys::PlanInvalItem>(self.get().invalItems).map(|item| &*item) }
            .filter(|item| item.cacheId == NOTE_CACHE)
            .map(|item| item.hashValue)
    }
}

/// Has every connection to this database drop its cached plans with that label. It needs no
/// transaction, and works on a standby.
pub fn invalidate_plans(label: u32) {
    unsafe {
        let message = ffi::CacheMessage {
            cache: LABEL_CACHE as i8,
            database: pg_sys::MyDatabaseId,
            hash: label,
            unused: 0,
        };
        pg_guard_ffi_boundary(|| ffi::SendSharedInvalidMessages(&message, 1));
    }
    // Our own transaction might not look for messages before its next run.
    invalidate_local_plans(label);
}

/// The same for this connection alone.
pub fn invalidate_local_plans(label: u32) {
    unsafe { pg_sys::CallSyscacheCallbacks(LABEL_CACHE, label) }
}
