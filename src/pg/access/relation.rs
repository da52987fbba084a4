//! Open relations: their size and their CHECK constraints.
//!
//! SAFETY, for this whole file: the relation is open and locked for as long as its wrapper lasts.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use crate::pg::base::error_boundary::require_command;
use crate::pg::base::memory::MemoryContext;
use crate::pg::catalog;
use crate::pg::catalog::Class;
use crate::pg::nodes::expr::Expr;

const READ_LOCK: i32 = pg_sys::AccessShareLock as i32;
const NO_LOCK: i32 = pg_sys::NoLock as i32;
/// The planner takes a table that was never vacuumed to have at least this many pages.
pub const ASSUMED_PAGES: u32 = 10;

/// The planner's idea of a table's size.
#[derive(Clone, Copy, Default)]
pub struct RelationSize {
    pub pages: u32,
    pub tuples: f64,
    /// It has no pages, as after TRUNCATE, whatever the planner assumes.
    pub is_empty: bool,
    /// Its files could not be looked at, so these are the figures of the last ANALYZE.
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

pub struct OpenRelation {
    raw: pg_sys::Relation,
    /// What closing it releases.
    lock: i32,
}

impl OpenRelation {
    /// # Safety
    /// The transaction must hold a lock on the relation, as it does on those of a query.
    pub(in crate::pg) unsafe fn already_locked(relation: Oid) -> Self {
        Self {
            raw: unsafe { pg_sys::relation_open(relation, NO_LOCK) },
            lock: NO_LOCK,
        }
    }

    /// A user's table, which the planner's path may not lock. `None` rather than waiting for a lock,
    /// if it is gone, and if it is unlogged and this is a standby, which lacks its files.
    pub fn of_user(relation: Oid) -> Option<Self> {
        require_command();
        let is_absent =
            catalog::class(relation)?.is_unlogged && unsafe { pg_sys::RecoveryInProgress() };
        if is_absent {
            None
        } else {
            Self::without_waiting(relation)
        }
    }

    /// `None` if it is locked or gone. The lock is given up when it is closed.
    pub(in crate::pg) fn without_waiting(relation: Oid) -> Option<Self> {
        unsafe {
            pg_sys::ConditionalLockRelationOid(relation, READ_LOCK).then_some(())?;
            if catalog::class(relation).is_none() {
                pg_sys::UnlockRelationOid(relation, READ_LOCK);
                return None;
            }
            Some(Self {
                raw: pg_sys::relation_open(relation, NO_LOCK),
                lock: READ_LOCK,
            })
        }
    }

    pub(in crate::pg) fn raw(&self) -> pg_sys::Relation {
        self.raw
    }

    /// Whether this transaction holds ACCESS EXCLUSIVE on it, as any command does that changes how its
    /// rows are stored.
    pub fn is_locked_exclusively(&self) -> bool {
        unsafe {
            pg_sys::CheckRelationLockedByMe(self.raw, pg_sys::AccessExclusiveLock as i32, false)
        }
    }

    /// The relation must have storage.
    pub fn size(&self) -> RelationSize {
        let mut size = RelationSize {
            is_empty: self.is_empty(),
            ..RelationSize::default()
        };
        let (widths, all_visible) = (std::ptr::null_mut(), &mut 0.0);
        unsafe {
            pg_sys::estimate_rel_size(
                self.raw,
                widths,
                &mut size.pages,
                &mut size.tuples,
                all_visible,
            )
        };
        size
    }

    /// The relation must have storage.
    pub fn is_empty(&self) -> bool {
        self.pages() == 0
    }

    /// The relation must have storage.
    pub(in crate::pg) fn pages(&self) -> u32 {
        unsafe {
            pg_sys::RelationGetNumberOfBlocksInFork(self.raw, pg_sys::ForkNumber::MAIN_FORKNUM)
        }
    }

    /// The validated CHECK constraints as they were written, on table number 1.
    pub fn check_constraints<'m>(&self, memory: MemoryContext<'m>) -> Vec<Expr<'m>> {
        unsafe {
            let Some(constraints) = (*(*self.raw).rd_att).constr.as_ref() else {
                return Vec::new();
            };
            let checks =
                (0..usize::from(constraints.num_check)).map(|at| &*constraints.check.add(at));
            checks
                .filter(|check| check.ccvalid)
                .map(|check| Expr::deserialise(CStr::from_ptr(check.ccbin), memory))
                .collect()
        }
    }
}

impl Drop for OpenRelation {
    /// Closing calls nothing that can fail, so it is safe while an error unwinds.
    fn drop(&mut self) {
        unsafe { pg_sys::relation_close(self.raw, self.lock) }
    }
}
