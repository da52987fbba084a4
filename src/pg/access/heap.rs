//! Reads the rows on single pages of a table, as ANALYZE does: with no query, no user's code and no further lock.

use pgrx::pg_sys::{self, Datum, Oid};

use super::relation::OpenRelation;
use crate::pg::backend::session;
use crate::pg::base::varlena;
use crate::pg::catalog::{self, Value, types};

/// The pages of a table that PostgreSQL's own access method stores.
#[derive(Clone, Copy)]
pub struct Heap<'a> {
    relation: &'a OpenRelation,
    pub pages: u32,
}

/// A column of a [`Heap`], whose type has been checked.
#[derive(Clone, Copy)]
pub struct HeapColumn {
    type_oid: Oid,
    relation: Oid,
    index: usize,
    is_varlena: bool,
}

/// A live row, whose page stays pinned while it is borrowed.
pub struct HeapRow<'a> {
    heap: Heap<'a>,
    tuple: pg_sys::HeapTupleData,
    /// The row's offset number on its page.
    pub offset: u16,
}

/// The deformed columns of a [`HeapRow`].
pub struct Fields<'a> {
    row: &'a HeapRow<'a>,
    datums: Vec<Datum>,
    nulls: Vec<bool>,
}

pub enum Field<'a> {
    Null,
    /// A value that is stored plainly. `bytes` is zero for a type of fixed length.
    Short {
        value: Value<'a>,
        bytes: usize,
    },
    /// A value that is compressed, stored out of line, or longer than was asked for.
    Long,
}

/// The transaction IDs that have been assigned since some moment.
#[derive(Clone, Copy)]
pub struct TransactionsSince {
    first: u32,
    count: u32,
}

/// This backend's own transaction or subtransaction, whose uncommitted rows [`Heap::read`] treats as live.
#[derive(Clone, Copy)]
pub struct OwnTransaction(pg_sys::TransactionId);

/// Returns the 64-bit transaction ID that the next writer will get.
pub fn next_transaction_id() -> u64 {
    // SAFETY: the function reads shared memory under its lock.
    unsafe { pg_sys::ReadNextFullTransactionId().value }
}

impl OwnTransaction {
    /// Returns the current subtransaction if it has an ID, or else the top transaction if that has one.
    pub fn current() -> Option<Self> {
        let assigned = |id| (id != pg_sys::InvalidTransactionId).then_some(Self(id));
        // SAFETY: both functions only read this backend's transaction state.
        unsafe {
            assigned(pg_sys::GetCurrentTransactionIdIfAny())
                .or(assigned(pg_sys::GetTopTransactionIdIfAny()))
        }
    }

    /// Whether the transaction has aborted. It must be recent, since VACUUM truncates the commit log.
    pub fn was_rolled_back(self) -> bool {
        // SAFETY: this is a lookup in the commit log, which raises an error for an ID that it no longer has.
        unsafe { pg_sys::TransactionIdDidAbort(self.0) }
    }
}

impl TransactionsSince {
    /// Returns the IDs from `first` on, or `None` once there are too many for a row's 32-bit `xmin` to tell.
    pub fn new(first: u64) -> Option<Self> {
        let count = i32::try_from(next_transaction_id().checked_sub(first)?).ok()? as u32;
        let first = first as u32;
        Some(Self { first, count })
    }

    /// Whether one of these transactions wrote the row. Freezing leaves the raw `xmin` as it was.
    pub fn wrote(self, row: &HeapRow) -> bool {
        // SAFETY: the page is pinned while the row is borrowed.
        let xmin = unsafe { (*row.tuple.t_data).t_choice.t_heap.t_xmin };
        xmin.into_inner().wrapping_sub(self.first) < self.count
    }
}

impl<'a> Heap<'a> {
    /// Returns the relation's heap, if it [`Self::is_readable`].
    pub fn of(relation: &'a OpenRelation) -> Option<Self> {
        let pages = Self::is_readable(relation).then(|| relation.pages())?;
        Some(Self { relation, pages })
    }

    /// Whether the relation is a heap that this transaction cannot be altering. Until `ALTER TABLE` has rewritten a
    /// table, its rows do not have the column types that the catalog states.
    pub fn is_readable(relation: &OpenRelation) -> bool {
        // SAFETY: the relation is open, so its cache entry can be read.
        let is_heap = unsafe { (*relation.raw()).rd_tableam == pg_sys::GetHeapamTableAmRoutine() };
        is_heap && !relation.is_locked_exclusively()
    }

    fn oid(self) -> Oid {
        // SAFETY: the relation is open while it is borrowed.
        unsafe { (*self.relation.raw()).rd_id }
    }

    /// Returns a column, or `None` unless its base type is `type_oid`.
    pub fn column(self, attnum: i16, type_oid: Oid) -> Option<HeapColumn> {
        if types::base_type(catalog::attribute(self.oid(), attnum)?.type_oid) != type_oid {
            return None;
        }
        Some(HeapColumn {
            type_oid,
            relation: self.oid(),
            index: usize::try_from(attnum - 1).ok()?,
            // SAFETY: a catalog lookup accepts any OID.
            is_varlena: unsafe { pg_sys::get_typlen(type_oid) } == -1,
        })
    }

    /// Visits a page's rows that are committed or are this transaction's own. Call it within
    /// [`crate::pg::backend::fallible`], which releases the page after an error.
    pub fn read(self, block: u32, visit: impl FnMut(&HeapRow)) {
        assert!(block < self.pages);
        session::check_for_interrupts();
        let (heap, mut rows) = (self, Vec::with_capacity(256));
        // SAFETY: the block exists. As in a sequential scan, the buffer's lock covers the visibility tests, and its
        // pin keeps the visible rows in place until they have been visited.
        unsafe {
            let buffer = pg_sys::ReadBuffer(self.relation.raw(), block);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let page = pg_sys::BufferGetPage(buffer);
            for offset in 1..=pg_sys::PageGetMaxOffsetNumber(page) {
                let item = pg_sys::PageGetItemId(page, offset);
                if (*item).lp_flags() != pg_sys::LP_NORMAL {
                    continue;
                }
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: (*item).lp_len(),
                    t_tableOid: self.oid(),
                    t_data: pg_sys::PageGetItem(page, item).cast(),
                    ..Default::default()
                };
                pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, block, offset);
                let snapshot = &raw mut pg_sys::SnapshotSelfData;
                if pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot, buffer) {
                    rows.push(HeapRow {
                        heap,
                        tuple,
                        offset,
                    });
                }
            }
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            rows.iter().for_each(visit);
            pg_sys::ReleaseBuffer(buffer);
        }
    }
}

impl HeapRow<'_> {
    /// Whether this transaction wrote the row.
    pub fn is_own(&self) -> bool {
        // SAFETY: the page is pinned while the row is borrowed. A row that is hinted as committed is no longer ours.
        unsafe {
            let header = &*self.tuple.t_data;
            u32::from(header.t_infomask) & pg_sys::HEAP_XMIN_COMMITTED == 0
                && pg_sys::TransactionIdIsCurrentTransactionId(header.t_choice.t_heap.t_xmin)
        }
    }

    pub fn fields(&self) -> Fields<'_> {
        let (row, mut tuple) = (self, self.tuple);
        // SAFETY: the tuple is of the open relation, and the vectors have an element for each of its columns.
        unsafe {
            let layout = (*self.heap.relation.raw()).rd_att;
            let columns = (*layout).natts as usize;
            let (mut datums, mut nulls) = (vec![Datum::null(); columns], vec![true; columns]);
            pg_sys::heap_deform_tuple(&mut tuple, layout, datums.as_mut_ptr(), nulls.as_mut_ptr());
            Fields { row, datums, nulls }
        }
    }
}

impl Fields<'_> {
    /// Returns a column's value, unless it is toasted or longer than `max_bytes`.
    pub fn get(&self, column: HeapColumn, max_bytes: usize) -> Field<'_> {
        assert_eq!(column.relation, self.row.tuple.t_tableOid);
        if self.nulls[column.index] {
            return Field::Null;
        }
        let datum = self.datums[column.index];
        // SAFETY: a varlena that is not NULL starts with a header.
        let length = column.is_varlena.then(|| unsafe { varlena::length(datum) });
        match length.unwrap_or(0) {
            bytes if bytes > max_bytes => Field::Long,
            bytes => Field::Short {
                // SAFETY: the column has this type, and the page stays pinned while the row is borrowed.
                value: unsafe { Value::new(datum, column.type_oid) },
                bytes,
            },
        }
    }
}
