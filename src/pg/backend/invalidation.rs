//! Cache invalidation: hearing from PostgreSQL that something in the catalogs has changed.

use once_cell::sync::OnceCell;
use pgrx::pg_sys::SysCacheIdentifier::{self, COLLOID, ENUMOID, PROCOID, STATRELATTINH, TYPEOID};
use pgrx::pg_sys::{self, Datum, Oid};

use crate::pg::base::error_boundary;

/// A catalog object that a cached item was built from.
#[derive(Clone, Copy, PartialEq)]
pub enum Dependency {
    Relation(Oid),
    Type(Oid),
    Function(Oid),
    Collation(Oid),
}

/// What an invalidation message says may have changed.
#[derive(Clone, Copy, PartialEq)]
pub enum Invalidation {
    Everything,
    Relation(Oid),
    /// A row of `pg_statistic`, so some table was analysed.
    Statistics,
    /// The row of a system cache whose key has this hash.
    Row {
        cache: i32,
        hash: u32,
    },
}

impl Dependency {
    pub fn object(self) -> Oid {
        let (Self::Relation(oid) | Self::Type(oid) | Self::Function(oid) | Self::Collation(oid)) =
            self;
        oid
    }

    /// Returns the invalidation that PostgreSQL will send when the object changes.
    pub fn invalidation(self) -> Invalidation {
        let (cache, key) = match self {
            Self::Relation(oid) => return Invalidation::Relation(oid),
            Self::Type(oid) => (TYPEOID as i32, oid.into()),
            Self::Function(oid) => (PROCOID as i32, oid.into()),
            Self::Collation(oid) => (COLLOID as i32, oid.into()),
        };
        let unused = Datum::null();
        // SAFETY: each of these caches has one key, an OID.
        let hash = unsafe { pg_sys::GetSysCacheHashValue(cache, key, unused, unused, unused) };
        Invalidation::Row { cache, hash }
    }
}

static LISTENER: OnceCell<fn(Invalidation)> = OnceCell::new();

/// Registers the one function that receives invalidations. It may be called at any time, and must not call PostgreSQL.
pub fn listen(listener: fn(Invalidation)) {
    LISTENER.get_or_init(|| listener);
    // SAFETY: the library is never unloaded, and its callbacks neither unwind nor call PostgreSQL.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), 0.into());
        for cache in [STATRELATTINH, ENUMOID, TYPEOID, PROCOID, COLLOID] {
            pg_sys::CacheRegisterSyscacheCallback(cache as i32, Some(row_changed), 0.into());
        }
    }
}

fn notify(invalidation: Invalidation) {
    // A failure here could not be reported: the transaction may be past its commit.
    let _ = error_boundary::catch(|| LISTENER.get().map(|listener| listener(invalidation)));
}

extern "C-unwind" fn relation_changed(_argument: Datum, relation: Oid) {
    notify(match relation {
        Oid::INVALID => Invalidation::Everything,
        _ => Invalidation::Relation(relation),
    });
}

extern "C-unwind" fn row_changed(_argument: Datum, cache: i32, hash: u32) {
    notify(match cache as SysCacheIdentifier::Type {
        STATRELATTINH => Invalidation::Statistics,
        // The key of an enum label's row does not identify its type. A hash of 0 means that the cache was reset.
        cache if cache == ENUMOID || hash == 0 => Invalidation::Everything,
        _ => Invalidation::Row { cache, hash },
    });
}
