//! An open relation: its size and its CHECK constraints.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys;
use pgrx::pg_sys::{ForkNumber, Oid};

use crate::pg::base::error_boundary::require_command;
use crate::pg::base::memory::MemoryContext;
use crate::pg::catalog;
use crate::pg::catalog::Class;
use crate::pg::nodes::expr::Expr;

const READ_LOCK: i32 = pg_sys::AccessShareLock as i32;
const NO_LOCK: i32 = pg_sys::NoLock as i32;
/// The planner assumes that a table which was never vacuumed has at least this many pages.
pub const ASSUMED_PAGES: u32 = 10;

/// A table's size, as the planner estimates it.
#[derive(Clone, Copy, Default)]
pub struct RelationSize {
    pub pages: u32,
    pub tuples: f64,
    /// The table has no pages, as after TRUNCATE, whatever the planner assumes.
    pub is_empty: bool,
    /// The table's files could not be looked at, so `tuples` is the figure of the last ANALYZE.
    pub is_unknown: bool,
}

impl RelationSize {
    pub fn from_catalog(class: Class) -> Self {
        Self {
            pages: 0,
            tuples: class.tuples,
            is_empty: false,
            is_unknown: true,
        }
    }
}

/// A relation that stays open and locked until this is dropped.
pub struct OpenRelation {
    raw: pg_sys::Relation,
    /// The lock mode that closing the relation releases.
    lock: i32,
}

impl OpenRelation {
    /// # Safety
    /// The transaction must hold a lock on the relation, as it does on those of a query.
    pub(in crate::pg) unsafe fn already_locked(relation: Oid) -> Self {
        // SAFETY: the caller's promise.
        let raw = unsafe { pg_sys::relation_open(relation, NO_LOCK) };
        Self { raw, lock: NO_LOCK }
    }

    /// Opens a user's table as [`Self::try_open`] does, for a command only: a planner hook may not lock one. Also
    /// returns `None` for an unlogged table on a standby, which lacks its files.
    pub fn of_user(relation: Oid) -> Option<Self> {
        require_command();
        // SAFETY: the call only reads the server's state.
        if catalog::class(relation)?.is_unlogged && unsafe { pg_sys::RecoveryInProgress() } {
            return None;
        }
        Self::try_open(relation)
    }

    /// Opens a relation under a read lock, which closing it releases. Returns `None` if it is locked or gone.
    pub(in crate::pg) fn try_open(relation: Oid) -> Option<Self> {
        // SAFETY: any OID may be locked, and the relation is opened only once it is locked and known to exist.
        unsafe {
            if !pg_sys::ConditionalLockRelationOid(relation, READ_LOCK) {
                return None;
            }
            if catalog::class(relation).is_none() {
                pg_sys::UnlockRelationOid(relation, READ_LOCK);
                return None;
            }
            let (raw, lock) = (pg_sys::relation_open(relation, NO_LOCK), READ_LOCK);
            Some(Self { raw, lock })
        }
    }

    pub(in crate::pg) fn raw(&self) -> pg_sys::Relation {
        self.raw
    }

    /// Returns the rows that the open transaction has written to the relation, or `None` if they are not counted.
    pub fn uncommitted_writes(&self) -> Option<i64> {
        // SAFETY: the relation is open. Its entry is looked up as by `pgstat_should_count_relation`, and has one link
        // for each open subtransaction that has written.
        unsafe {
            let relation = self.raw();
            if (*relation).pgstat_enabled && (*relation).pgstat_info.is_null() {
                pg_sys::pgstat_assoc_relation(relation);
            }
            let innermost = (*relation).pgstat_info.as_ref()?.trans.as_ref();
            let open = std::iter::successors(innermost, |inner| inner.upper.as_ref());
            Some(
                open.map(|xact| xact.tuples_inserted + xact.tuples_updated + xact.tuples_deleted)
                    .sum(),
            )
        }
    }

    /// Whether this transaction holds ACCESS EXCLUSIVE on the relation, as any command does that rewrites its rows.
    pub fn is_locked_exclusively(&self) -> bool {
        let lock = pg_sys::AccessExclusiveLock as i32;
        // SAFETY: the relation is open.
        unsafe { pg_sys::CheckRelationLockedByMe(self.raw, lock, false) }
    }

    /// Estimates the size as the planner does. The relation must have storage.
    pub fn size(&self) -> RelationSize {
        let mut size = RelationSize {
            is_empty: self.is_empty(),
            ..RelationSize::default()
        };
        let (pages, tuples, all_visible) = (&mut size.pages, &mut size.tuples, &mut 0.0);
        // SAFETY: the relation is open, and the columns' widths are optional.
        unsafe { pg_sys::estimate_rel_size(self.raw, null_mut(), pages, tuples, all_visible) };
        size
    }

    /// Whether the relation has no pages. It must have storage.
    pub fn is_empty(&self) -> bool {
        self.pages() == 0
    }

    /// Returns the current number of pages. The relation must have storage.
    pub(in crate::pg) fn pages(&self) -> u32 {
        // SAFETY: the relation is open.
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.raw, ForkNumber::MAIN_FORKNUM) }
    }

    /// Returns the validated CHECK constraints, not simplified, over range table entry 1.
    pub fn check_constraints<'m>(&self, memory: MemoryContext<'m>) -> Vec<Expr<'m>> {
        // SAFETY: an open relation keeps its descriptor, which has `num_check` constraints, each with a stored tree.
        unsafe {
            let Some(constraints) = (*(*self.raw).rd_att).constr.as_ref() else {
                return Vec::new();
            };
            (0..usize::from(constraints.num_check))
                .map(|index| &*constraints.check.add(index))
                .filter(|check| check.ccvalid)
                .map(|check| Expr::deserialise(CStr::from_ptr(check.ccbin), memory))
                .collect()
        }
    }
}

impl Drop for OpenRelation {
    fn drop(&mut self) {
        // SAFETY: the relation is open. Closing it cannot fail, so it is safe while an error unwinds.
        unsafe { pg_sys::relation_close(self.raw, self.lock) }
    }
}
