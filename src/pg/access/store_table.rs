//! Reading and changing rows of our own tables during a user's statement.
//!
//! SPI would plan a second query, check the user's rights and use the transaction's snapshot. This
//! works as on the catalogs: with the latest committed rows, and no part in serializable conflicts.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;

use super::relation::OpenRelation;
use crate::pg::base::error_boundary::require_command;
use crate::pg::base::{text, toast, varlena};

#[derive(Clone, Copy)]
pub enum RowKey<'a> {
    Oid(Oid),
    Text(&'a str),
}

pub struct FoundRow {
    tuple: pg_sys::HeapTuple,
    layout: pg_sys::TupleDesc,
    file: Oid,
}

/// Changes whenever the row does. VACUUM FULL gives a row's place to another, but in a new file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RowVersion {
    file: Oid,
    inserter: u32,
    place: [u16; 3],
}

/// Tells a large value from any other of its database. It stays when the row's other fields change.
pub type ValueId = [u8; 12];

impl FoundRow {
    fn field(&self, number: i32) -> Option<pg_sys::Datum> {
        let mut is_null = true;
        // SAFETY: the tuple has this layout; a number out of range gives NULL.
        let value = unsafe { pg_sys::SPI_getbinval(self.tuple, self.layout, number, &mut is_null) };
        (!is_null).then_some(value)
    }

    /// The field must be a bytea.
    pub fn bytes(&self, number: i32) -> Option<bytes::Bytes> {
        // SAFETY: as said, and `find` has a snapshot.
        self.field(number)
            .map(|value| unsafe { toast::bytes(value) })
    }

    /// The field must be a bytea. `None` if it is small enough to be in the row.
    pub fn value_id(&self, number: i32) -> Option<ValueId> {
        // SAFETY: as said.
        let pointer = unsafe { toast::pointer(self.field(number)?.cast_mut_ptr()) }?;
        let words = [
            pointer.va_toastrelid.to_u32(),
            pointer.va_valueid.to_u32(),
            pointer.va_extinfo,
        ];
        words.map(u32::to_le_bytes).as_flattened().try_into().ok()
    }

    /// The field must be an oid or a regclass.
    pub fn oid(&self, number: i32) -> Option<Oid> {
        self.field(number)
            .map(|value| Oid::from_u32(value.value() as u32))
    }

    pub fn text(&self, number: i32) -> Option<String> {
        // SAFETY: prints a field of any type.
        unsafe { text::from_server_pointer(pg_sys::SPI_getvalue(self.tuple, self.layout, number)) }
    }

    /// Whether this transaction wrote it, which may yet roll back.
    pub fn is_uncommitted(&self) -> bool {
        // SAFETY: reads the transaction's state.
        unsafe { pg_sys::TransactionIdIsCurrentTransactionId(self.version().inserter.into()) }
    }

    pub fn version(&self) -> RowVersion {
        // SAFETY: the tuple is on a page that the scan holds.
        let (place, inserter) = unsafe {
            (
                (*self.tuple).t_self,
                (*(*self.tuple).t_data).t_choice.t_heap.t_xmin,
            )
        };
        RowVersion {
            file: self.file,
            inserter: inserter.into(),
            place: [place.ip_blkid.bi_hi, place.ip_blkid.bi_lo, place.ip_posid],
        }
    }
}

/// Whose changes a scan sees.
#[derive(Clone, Copy)]
pub enum Snapshot {
    Latest,
    /// That of the running statement, as a dump needs it.
    Active,
}

/// One of the extension's tables, whose first column is its primary key.
pub struct StoreTable(OpenRelation);

impl StoreTable {
    /// `None` rather than waiting for a lock.
    pub fn open(table: Oid) -> Option<Self> {
        OpenRelation::without_waiting(table).map(Self)
    }

    /// For a command, which keeps the lock until its transaction ends.
    pub fn wait_and_open(table: Oid) -> Self {
        Self::open_with(table, pg_sys::AccessShareLock)
    }

    fn open_with(table: Oid, lock: u32) -> Self {
        require_command();
        // SAFETY: the table is locked before it is opened, which fails if it is gone.
        unsafe {
            pg_sys::LockRelationOid(table, lock as i32);
            Self(OpenRelation::already_locked(table))
        }
    }

    /// Sets a text field of the row that has this key, and gives whether there is one. No trigger fires.
    pub fn update(table: Oid, key: RowKey<'_>, field: i32, text: Option<&str>) -> bool {
        Self::change(table, key, |table, row| {
            let (mut field, mut is_null) = (field, text.is_none());
            let mut value = varlena::new(text::to_server(text.unwrap_or_default()).as_bytes());
            // SAFETY: the caller names a field of type text.
            unsafe {
                let changed = pg_sys::heap_modify_tuple_by_cols(
                    row.tuple,
                    row.layout,
                    1,
                    &mut field,
                    &mut value,
                    &mut is_null,
                );
                pg_sys::CatalogTupleUpdate(table, &mut { (*row.tuple).t_self }, changed);
            }
        })
    }

    /// Gives whether there was a row with this key. No trigger fires.
    pub fn delete(table: Oid, key: RowKey<'_>) -> bool {
        // SAFETY: the row is one of the table's.
        Self::change(table, key, |table, row| unsafe {
            pg_sys::CatalogTupleDelete(table, &mut { (*row.tuple).t_self })
        })
    }

    fn change(
        table: Oid,
        key: RowKey<'_>,
        change: impl FnOnce(pg_sys::Relation, &FoundRow),
    ) -> bool {
        let table = Self::open_with(table, pg_sys::RowExclusiveLock);
        let is_found = table.find(key, |row| change(table.0.raw(), row)).is_some();
        // SAFETY: a command may do so at any time. A row cannot be changed twice in one command.
        unsafe { pg_sys::CommandCounterIncrement() };
        is_found
    }

    /// What `read` gives for each row.
    pub fn scan<T>(&self, snapshot: Snapshot, mut read: impl FnMut(&FoundRow) -> T) -> Vec<T> {
        let (table, mut results) = (self.0.raw(), Vec::new());
        // SAFETY: the scan and the snapshot end here or at the abort. A scan under an MVCC snapshot would
        // take a predicate lock, so this one returns every version, and each is tested in turn.
        unsafe {
            let snapshot = pg_sys::RegisterSnapshot(match snapshot {
                Snapshot::Latest => pg_sys::GetLatestSnapshot(),
                Snapshot::Active => pg_sys::GetActiveSnapshot(),
            });
            let (any, no_keys) = (&raw mut pg_sys::SnapshotAnyData, std::ptr::null_mut());
            let scan = pg_sys::systable_beginscan(table, Oid::INVALID, false, any, 0, no_keys);
            let is_visible = (*(*table).rd_tableam)
                .tuple_satisfies_snapshot
                .expect("every access method tests visibility");
            while let Some(tuple) = pg_sys::systable_getnext(scan).as_mut() {
                if pg_guard_ffi_boundary(|| is_visible(table, (*scan).slot, snapshot)) {
                    results.push(read(&self.row(tuple)));
                }
            }
            pg_sys::systable_endscan(scan);
            pg_sys::UnregisterSnapshot(snapshot);
        }
        results
    }

    fn row(&self, tuple: pg_sys::HeapTuple) -> FoundRow {
        // SAFETY: the table is open.
        let table = unsafe { &*self.0.raw() };
        FoundRow {
            tuple,
            layout: table.rd_att,
            // SAFETY: an open table has its row of pg_class.
            file: unsafe { (*table.rd_rel).relfilenode },
        }
    }

    /// Shows `visit` the row that has this key.
    pub fn find<T>(&self, key: RowKey<'_>, visit: impl FnOnce(&FoundRow) -> T) -> Option<T> {
        let Self(table) = self;
        let (equal, value) = match key {
            RowKey::Oid(oid) => (pg_sys::F_OIDEQ, oid.into()),
            RowKey::Text(id) => (
                pg_sys::F_TEXTEQ,
                varlena::new(text::to_server(id).as_bytes()),
            ),
        };
        // SAFETY: the scan and the snapshot, which large values are read under, end here or at the abort.
        unsafe {
            pg_sys::RelationGetIndexList(table.raw());
            let index = (*table.raw()).rd_pkindex;
            let mut scan_key = pg_sys::ScanKeyData::default();
            pg_sys::ScanKeyInit(
                &mut scan_key,
                1,
                pg_sys::BTEqualStrategyNumber as u16,
                equal.into(),
                value,
            );
            let snapshot = pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot());
            // A rebuild of the index must not hold up planning; the table is small enough to scan.
            let open_index = OpenRelation::without_waiting(index);
            let scan = pg_sys::systable_beginscan(
                table.raw(),
                index,
                open_index.is_some(),
                &raw mut pg_sys::SnapshotSelfData,
                1,
                &mut scan_key,
            );
            let tuple = pg_sys::systable_getnext(scan);
            let found = (!tuple.is_null()).then(|| visit(&self.row(tuple)));
            pg_sys::systable_endscan(scan);
            pg_sys::UnregisterSnapshot(snapshot);
            found
        }
    }
}
