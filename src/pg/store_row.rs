//! Reading one row of our own tables while a query is being planned.
//!
//! SPI would plan a second query, check the user's rights and use the transaction's snapshot. This
//! reads as the catalogs are read: the latest committed row, with no part in serializable conflicts.

use pgrx::pg_sys::{self, Oid};

use super::relation::OpenRelation;
use super::{text, toast, varlena};

#[derive(Clone, Copy)]
pub enum Key<'a> {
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
pub struct Version {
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

    pub fn text(&self, number: i32) -> Option<String> {
        // SAFETY: prints a field of any type.
        unsafe { text::owned(pg_sys::SPI_getvalue(self.tuple, self.layout, number)) }
    }

    pub fn version(&self) -> Version {
        // SAFETY: the tuple is on a page that the scan holds.
        let (place, inserter) = unsafe {
            (
                (*self.tuple).t_self,
                (*(*self.tuple).t_data).t_choice.t_heap.t_xmin,
            )
        };
        Version {
            file: self.file,
            inserter: inserter.into(),
            place: [place.ip_blkid.bi_hi, place.ip_blkid.bi_lo, place.ip_posid],
        }
    }
}

/// One of the extension's tables, whose first column is its primary key.
pub struct StoreTable(OpenRelation);

impl StoreTable {
    /// `None` rather than waiting for a lock.
    pub fn open(table: Oid) -> Option<Self> {
        OpenRelation::without_waiting(table).map(Self)
    }

    /// Shows `visit` the row that has this key.
    pub fn find<T>(&self, key: Key<'_>, visit: impl FnOnce(&FoundRow) -> T) -> Option<T> {
        let Self(table) = self;
        let (equal, value) = match key {
            Key::Oid(oid) => (pg_sys::F_OIDEQ, oid.into()),
            Key::Text(id) => (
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
            pg_sys::PushActiveSnapshot(pg_sys::GetLatestSnapshot());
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
            let (layout, file) = ((*table.raw()).rd_att, (*(*table.raw()).rd_rel).relfilenode);
            let found = (!tuple.is_null()).then(|| {
                visit(&FoundRow {
                    tuple,
                    layout,
                    file,
                })
            });
            pg_sys::systable_endscan(scan);
            pg_sys::PopActiveSnapshot();
            found
        }
    }
}
