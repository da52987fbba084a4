//! Locks of our own, and who holds or awaits which lock.

use pgrx::pg_sys::{self, LOCKTAG, LockInstanceData};

use super::{Oid, session};

/// Keeps others from changing the relation's model until the transaction ends. PostgreSQL never
/// locks a relation as an object, so this holds up nothing else, not even VACUUM.
pub fn lock_model(relation: Oid) {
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
pub struct Locks(Vec<LockInstanceData>);

impl Locks {
    pub fn now() -> Self {
        // SAFETY: the result has `nelements` entries, which are copied before their memory goes.
        Self(session::with_scratch_memory(|| unsafe {
            let all: &pg_sys::LockData = &*pg_sys::GetLockStatusData();
            std::slice::from_raw_parts(all.locks, all.nelements as usize).to_vec()
        }))
    }

    /// Whether anyone waits for a lock that the process holds.
    pub fn is_in_the_way(&self, pid: i32) -> bool {
        let mut waiting = self
            .0
            .iter()
            .filter(|own| own.waitLockMode != pg_sys::NoLock as i32);
        waiting.any(|waiter| {
            let mut held = self
                .0
                .iter()
                .filter(|own| own.pid == pid && is_same(own.locktag, waiter.locktag));
            waiter.pid != pid && held.any(|own| conflicts(own, waiter.waitLockMode))
        })
    }

    /// Whether someone is dropping, copying, renaming or moving the database, for which it must be idle.
    pub fn is_claimed(&self, database: Oid) -> bool {
        let tag: LOCKTAG = LOCKTAG {
            locktag_field2: pg_sys::DatabaseRelationId.to_u32(),
            locktag_field3: database.to_u32(),
            locktag_type: pg_sys::LockTagType::LOCKTAG_OBJECT as u8,
            ..LOCKTAG::default()
        };
        // A new connection takes this mode.
        self.0
            .iter()
            .any(|own| is_same(own.locktag, tag) && conflicts(own, pg_sys::RowExclusiveLock as i32))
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
