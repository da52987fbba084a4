//! Taking locks, and who holds or awaits which.

use std::collections::BTreeMap;

use pgrx::pg_sys;
use pgrx::pg_sys::{LOCKTAG, LockInstanceData, Oid};

use super::session;
use crate::pg::base::error_boundary::require_command;
use crate::pg::base::memory;

/// Keeps a relation from being altered or dropped until the transaction ends, as reading it would.
pub fn lock_for_reading(relation: Oid) {
    require_command();
    // SAFETY: any OID may be locked.
    unsafe { pg_sys::LockRelationOid(relation, pg_sys::AccessShareLock as i32) }
}

/// Gives false rather than waiting.
pub fn try_lock_for_reading(relation: Oid) -> bool {
    require_command();
    // SAFETY: any OID may be locked.
    unsafe { pg_sys::ConditionalLockRelationOid(relation, pg_sys::AccessShareLock as i32) }
}

/// The relation of this database that a lock is on, if it is on one. A signal's handler may call this.
pub(in crate::pg) fn relation_of(tag: LOCKTAG) -> Option<u32> {
    let is_relation = tag.locktag_type == pg_sys::LockTagType::LOCKTAG_RELATION as u8;
    (is_relation && tag.locktag_field1 == session::database().to_u32())
        .then_some(tag.locktag_field2)
}

/// Keeps others from changing the relation's model until the transaction ends. PostgreSQL never
/// locks a relation as an object, so this holds up nothing else, not even VACUUM.
pub fn lock_model(relation: Oid) {
    require_command();
    // SAFETY: any OID may be locked.
    unsafe {
        pg_sys::LockDatabaseObject(
            pg_sys::RelationRelationId,
            relation,
            0,
            pg_sys::ExclusiveLock as i32,
        )
    }
}

/// What pg_locks shows at one moment.
pub struct LockStatus(Vec<LockInstanceData>);

impl LockStatus {
    pub fn now() -> Self {
        // SAFETY: the result has `nelements` entries, which are copied before their memory goes.
        Self(memory::with_scratch(|_| unsafe {
            let all = &*pg_sys::GetLockStatusData();
            std::slice::from_raw_parts(all.locks, all.nelements as usize).to_vec()
        }))
    }

    /// Whether anyone waits for a lock that the process holds.
    pub fn blocks_another_process(&self, pid: i32) -> bool {
        let mut waiting = self
            .0
            .iter()
            .filter(|lock| lock.waitLockMode != pg_sys::NoLock as i32);
        waiting.any(|waiter| {
            let mut held = self
                .0
                .iter()
                .filter(|lock| lock.pid == pid && is_same(lock.locktag, waiter.locktag));
            waiter.pid != pid && held.any(|lock| conflicts(lock, waiter.waitLockMode))
        })
    }

    /// The relations on which this process holds ACCESS SHARE and nothing stronger, ascending.
    pub(in crate::pg) fn relations_only_read(&self) -> Vec<u32> {
        // SAFETY: reads the backend's state.
        let own = self
            .0
            .iter()
            .filter(|lock| lock.pid == unsafe { pg_sys::MyProcPid });
        // A lock that was taken by the fast path is listed apart from the others on its relation.
        let mut modes = BTreeMap::<u32, i32>::new();
        for (relation, lock) in own.filter_map(|lock| Some((relation_of(lock.locktag)?, lock))) {
            *modes.entry(relation).or_default() |= lock.holdMask;
        }
        modes.retain(|_, modes| *modes == 1 << pg_sys::AccessShareLock);
        modes.into_keys().collect()
    }

    /// Whether someone is dropping, copying, renaming or moving the database, for which it must be idle.
    pub fn is_database_locked(&self, database: Oid) -> bool {
        let tag = LOCKTAG {
            locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
            locktag_field3: database.to_u32(),
            locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
            ..LOCKTAG::default()
        };
        // A new connection takes this mode.
        self.0.iter().any(|lock| {
            is_same(lock.locktag, tag) && conflicts(lock, pg_sys::RowExclusiveLock as i32)
        })
    }
}

fn is_same(left: LOCKTAG, right: LOCKTAG) -> bool {
    let fields = |tag: LOCKTAG| {
        (
            tag.locktag_type,
            tag.locktag_field1,
            tag.locktag_field2,
            tag.locktag_field3,
            tag.locktag_field4,
        )
    };
    fields(left) == fields(right)
}

fn conflicts(held: &LockInstanceData, wanted: i32) -> bool {
    let mut modes =
        (1..=pg_sys::AccessExclusiveLock as i32).filter(|mode| held.holdMask >> mode & 1 == 1);
    // SAFETY: both are lock modes.
    modes.any(|mode| unsafe { pg_sys::DoLockModesConflict(mode, wanted) })
}
