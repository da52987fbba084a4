//! PostgreSQL's word that something in the catalogs has changed.
//!
//! SAFETY, for this whole file: the callbacks only pass on numbers, and call nothing of PostgreSQL's.

use once_cell::sync::OnceCell;
use pgrx::pg_sys;
use pgrx::pg_sys::{Datum, Oid, SysCacheIdentifier as Cache};

use crate::pg::base::error_boundary;

/// A catalog object that something cached was made from.
#[derive(Clone, Copy, PartialEq)]
pub enum Dependency {
    Relation(Oid),
    Type(Oid),
    Function(Oid),
    Collation(Oid),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Invalidation {
    Everything,
    Relation(Oid),
    /// Some table was analysed.
    Statistics,
    /// The row of a system cache whose key has this hash.
    Row {
        cache: i32,
        hash: u32,
    },
}

impl Dependency {
    pub fn object(self) -> Oid {
        let (Self::Relation(object)
        | Self::Type(object)
        | Self::Function(object)
        | Self::Collation(object)) = self;
        object
    }

    /// What PostgreSQL will send when it changes.
    pub fn invalidation(self) -> Invalidation {
        let (cache, key) = match self {
            Self::Relation(relation) => return Invalidation::Relation(relation),
            Self::Type(kind) => (Cache::TYPEOID as i32, kind),
            Self::Function(function) => (Cache::PROCOID as i32, function),
            Self::Collation(collation) => (Cache::COLLOID as i32, collation),
        };
        let unused = Datum::from(0);
        // SAFETY: each of these caches has one key, an OID.
        let hash =
            unsafe { pg_sys::GetSysCacheHashValue(cache, key.into(), unused, unused, unused) };
        Invalidation::Row { cache, hash }
    }
}

static LISTENER: OnceCell<fn(Invalidation)> = OnceCell::new();

/// Has `listener` told of every change. It may be called at any time, and must not call PostgreSQL.
pub fn listen(listener: fn(Invalidation)) {
    LISTENER.get_or_init(|| listener);
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), 0.into());
        for cache in [
            Cache::STATRELATTINH,
            Cache::ENUMOID,
            Cache::TYPEOID,
            Cache::PROCOID,
            Cache::COLLOID,
        ] {
            pg_sys::CacheRegisterSyscacheCallback(cache as i32, Some(row_changed), 0.into());
        }
    }
}

fn tell(invalidation: Invalidation) {
    // A failure here could not be reported: the transaction may be past its commit.
    let _ = error_boundary::catch(|| LISTENER.get().map(|listener| listener(invalidation)));
}

extern "C-unwind" fn relation_changed(_argument: Datum, relation: Oid) {
    tell(if relation == Oid::INVALID {
        Invalidation::Everything
    } else {
        Invalidation::Relation(relation)
    });
}

extern "C-unwind" fn row_changed(_argument: Datum, cache: i32, hash: u32) {
    tell(match cache as Cache::Type {
        Cache::STATRELATTINH => Invalidation::Statistics,
        // A label's row does not name its type.
        Cache::ENUMOID => Invalidation::Everything,
        _ if hash == 0 => Invalidation::Everything,
        _ => Invalidation::Row { cache, hash },
    });
}
