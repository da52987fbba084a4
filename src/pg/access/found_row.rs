//! A row of one of our own tables, while a scan holds it.

use pgrx::pg_sys;
use pgrx::pg_sys::{HeapTuple, Oid};

use super::relation::OpenRelation;
use crate::pg::base::{text, toast};

/// A row that a [`super::StoreTable`] lends to a closure. Its getters take an attnum, and return `None` for NULL.
pub struct FoundRow {
    tuple: HeapTuple,
    desc: pg_sys::TupleDesc,
    relfilenode: Oid,
}

/// Identifies one version of a row. VACUUM FULL can give a row's TID to another, but only in a new file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RowVersion {
    relfilenode: Oid,
    xmin: u32,
    tid: [u16; 3],
}

/// Identifies a TOASTed value within its database. It stays the same when the row's other columns change.
pub type ValueId = [u8; 12];

impl FoundRow {
    /// # Safety
    /// A scan of `table` must hold `tuple`, with a snapshot registered, for as long as the result is used.
    pub(super) unsafe fn new(table: &OpenRelation, tuple: HeapTuple) -> Self {
        // SAFETY: an open table has its descriptor and its row of pg_class.
        let (desc, class) = unsafe { ((*table.raw()).rd_att, &*(*table.raw()).rd_rel) };
        Self {
            tuple,
            desc,
            relfilenode: class.relfilenode,
        }
    }

    pub(super) fn raw(&self) -> HeapTuple {
        self.tuple
    }

    fn datum(&self, attnum: i32) -> Option<pg_sys::Datum> {
        let mut is_null = true;
        // SAFETY: the tuple has this descriptor, and an attnum that is out of range gives NULL.
        let datum = unsafe { pg_sys::SPI_getbinval(self.tuple, self.desc, attnum, &mut is_null) };
        (!is_null).then_some(datum)
    }

    /// Reads a column, which must be a bytea.
    pub fn bytes(&self, attnum: i32) -> Option<bytes::Bytes> {
        // SAFETY: the caller names a bytea, and the scan has a snapshot.
        Some(unsafe { toast::bytes(self.datum(attnum)?) })
    }

    /// Identifies the value of a column, which must be a bytea. Returns `None` if the value is stored in the row.
    pub fn value_id(&self, attnum: i32) -> Option<ValueId> {
        // SAFETY: the caller names a bytea.
        let pointer = unsafe { toast::pointer(self.datum(attnum)?.cast_mut_ptr()) }?;
        let (table, value) = (pointer.va_toastrelid.to_u32(), pointer.va_valueid.to_u32());
        let words = [table, value, pointer.va_extinfo].map(u32::to_le_bytes);
        words.as_flattened().try_into().ok()
    }

    /// Reads a column, which must be an oid or a regclass.
    pub fn oid(&self, attnum: i32) -> Option<Oid> {
        Some(Oid::from_u32(self.datum(attnum)?.value() as u32))
    }

    /// Prints a column of any type.
    pub fn text(&self, attnum: i32) -> Option<String> {
        // SAFETY: the tuple has this descriptor, and the call returns null or a C string.
        unsafe { text::from_server_pointer(pg_sys::SPI_getvalue(self.tuple, self.desc, attnum)) }
    }

    /// Whether the row was written by the current transaction, which may yet roll back.
    pub fn is_uncommitted(&self) -> bool {
        // SAFETY: the call only reads the transaction's state.
        unsafe { pg_sys::TransactionIdIsCurrentTransactionId(self.version().xmin.into()) }
    }

    pub fn version(&self) -> RowVersion {
        // SAFETY: the tuple is on a page that the scan holds.
        let (tid, header) = unsafe {
            (
                (*self.tuple).t_self,
                (*(*self.tuple).t_data).t_choice.t_heap,
            )
        };
        RowVersion {
            relfilenode: self.relfilenode,
            xmin: header.t_xmin.into(),
            tid: [tid.ip_blkid.bi_hi, tid.ip_blkid.bi_lo, tid.ip_posid],
        }
    }
}
