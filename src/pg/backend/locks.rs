//! Heavyweight locks: taking them, and seeing who holds or waits for them.

use std::collections::BTreeMap;

use pgrx::pg_sys::{self, AccessShareLock, LOCKTAG, LockInstanceData, LockTagType, Oid};

use super::session;
use crate::pg::base::error_boundary::require_command;
use crate::pg::base::memory;

/// Takes ACCESS SHARE, which keeps a relation from being altered or dropped until the transaction ends.
pub fn lock_for_reading(relation: Oid) {
    require_command();
    // SAFETY: any OID may be locked.
    unsafe { pg_sys::LockRelationOid(relation, AccessShareLock as i32) }
}

/// Like [`lock_for_reading`], but returns false instead of waiting.
pub fn try_lock_for_reading(relation: Oid) -> bool {
    require_command();
    // SAFETY: the relation need not exist to be locked.
    unsafe { pg_sys::ConditionalLockRelationOid(relation, AccessShareLock as i32) }
}

/// Returns the OID of the relation that `tag` names, if it names one in this database. Safe in a signal handler.
pub(in crate::pg) fn relation_of(tag: LOCKTAG) -> Option<u32> {
    let is_relation = tag.locktag_type == LockTagType::LOCKTAG_RELATION as u8;
    let is_in_this_database = tag.locktag_field1 == session::database().to_u32();
    (is_relation && is_in_this_database).then_some(tag.locktag_field2)
}

/// Keeps others from changing the relation's model until the transaction ends. PostgreSQL never takes an object lock
/// on a relation, so this blocks nothing else, not even VACUUM.
pub fn lock_model(relation: Oid) {
    require_command();
    let mode = pg_sys::ExclusiveLock as i32;
    // SAFETY: an object lock's tag is only compared, so any OID will do.
    unsafe { pg_sys::LockDatabaseObject(pg_sys::RelationRelationId, relation, 0, mode) }
}

/// A snapshot of `pg_locks`.
pub struct LockStatus(Vec<LockInstanceData>);

impl LockStatus {
    pub fn now() -> Self {
        // SAFETY: the result has `nelements` entries, which are copied before their memory context is deleted.
        Self(memory::with_scratch(|_| unsafe {
            let all = &*pg_sys::GetLockStatusData();
            std::slice::from_raw_parts(all.locks, all.nelements as usize).to_vec()
        }))
    }

    /// Whether another process waits for a lock that process `pid` holds.
    pub fn blocks_another_process(&self, pid: i32) -> bool {
        let held = || self.0.iter().filter(|lock| lock.pid == pid);
        self.0
            .iter()
            .filter(|lock| lock.pid != pid && lock.waitLockMode != pg_sys::NoLock as i32)
            .any(|waiter| held().any(|lock| blocks(lock, waiter.locktag, waiter.waitLockMode)))
    }

    /// Returns the relations on which this backend holds ACCESS SHARE and nothing stronger, in ascending order.
    pub(in crate::pg) fn relations_only_read(&self) -> Vec<u32> {
        let pid = std::process::id() as i32;
        // A fast-path lock is listed separately from the other locks on its relation, so the modes are merged.
        let mut modes = BTreeMap::<u32, i32>::new();
        for lock in self.0.iter().filter(|lock| lock.pid == pid) {
            if let Some(relation) = relation_of(lock.locktag) {
                *modes.entry(relation).or_default() |= lock.holdMask;
            }
        }
        modes.retain(|_, modes| *modes == 1 << AccessShareLock);
        modes.into_keys().collect()
    }

    /// Whether someone is dropping, copying, renaming or moving the database, which requires it to be idle.
    pub fn is_database_locked(&self, database: Oid) -> bool {
        let tag = LOCKTAG {
            locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
            locktag_field3: database.to_u32(),
            locktag_type: LockTagType::LOCKTAG_OBJECT as u8,
            ..LOCKTAG::default()
        };
        let mode_to_connect = pg_sys::RowExclusiveLock as i32;
        self.0.iter().any(|lock| blocks(lock, tag, mode_to_connect))
    }
}

/// Whether `held` would block a request to lock `tag` in mode `wanted`.
fn blocks(held: &LockInstanceData, tag: LOCKTAG, wanted: i32) -> bool {
    let object = |tag: LOCKTAG| {
        let oids = [tag.locktag_field1, tag.locktag_field2, tag.locktag_field3];
        (tag.locktag_type, oids, tag.locktag_field4)
    };
    let all_modes = 1..=pg_sys::AccessExclusiveLock as i32;
    let mut held_modes = all_modes.filter(|mode| held.holdMask >> mode & 1 == 1);
    // SAFETY: both are valid lock modes, so they index the table of conflicts.
    let conflicts = |mode| unsafe { pg_sys::DoLockModesConflict(mode, wanted) };
    object(held.locktag) == object(tag) && held_modes.any(conflicts)
}
