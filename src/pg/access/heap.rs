//! The rows on single pages of a table, read as ANALYZE reads them: with no query, no code of a
//! user's, and no lock but the one that the table is open under.

use pgrx::pg_sys;
use pgrx::pg_sys::{Datum, Oid};

use super::relation::OpenRelation;
use crate::pg::backend::session;
use crate::pg::base::varlena;
use crate::pg::catalog;
use crate::pg::catalog::types;
use crate::pg::catalog::value::Value;

/// The pages of a table that PostgreSQL's own access method stores.
#[derive(Clone, Copy)]
pub struct Heap<'a> {
    relation: &'a OpenRelation,
    pub pages: u32,
}

/// A live row, whose page stays pinned while it is visited.
pub struct HeapRow<'a> {
    heap: Heap<'a>,
    tuple: pg_sys::HeapTupleData,
    /// Its place on the page.
    pub offset: u16,
}

/// A row's columns.
pub struct Fields<'a> {
    row: &'a HeapRow<'a>,
    datums: Vec<Datum>,
    nulls: Vec<bool>,
}

pub enum Field<'a> {
    Null,
    /// `bytes` is zero for a type of fixed length.
    Short {
        value: Value<'a>,
        bytes: usize,
    },
    /// Compressed, kept elsewhere, or longer than was asked for.
    Long,
}

/// The transactions that have begun to write since some moment.
#[derive(Clone, Copy)]
pub struct TransactionsSince {
    first: u32,
    count: u32,
}

/// The number that the next transaction to write will get. It never wraps around.
pub fn next_transaction_id() -> u64 {
    // SAFETY: reads shared memory under its lock.
    unsafe { pg_sys::ReadNextFullTransactionId().value }
}

/// This connection's own transaction or subtransaction, whose rows a read has taken for live.
#[derive(Clone, Copy)]
pub struct OwnTransaction(pg_sys::TransactionId);

impl OwnTransaction {
    /// `None` if it has written nothing.
    pub fn current() -> Option<Self> {
        // SAFETY: these only read the transaction's state.
        let innermost_first = unsafe {
            [
                pg_sys::GetCurrentTransactionIdIfAny(),
                pg_sys::GetTopTransactionIdIfAny(),
            ]
        };
        let is_assigned = |&writer: &pg_sys::TransactionId| writer != pg_sys::InvalidTransactionId;
        innermost_first.into_iter().find(is_assigned).map(Self)
    }

    /// It must have been current lately, since VACUUM discards the fates of old transactions.
    pub fn was_rolled_back(self) -> bool {
        // SAFETY: a lookup in the commit log.
        unsafe { pg_sys::TransactionIdDidAbort(self.0) }
    }
}

impl TransactionsSince {
    /// `None` once so many have passed that a row's 32 bits no longer tell.
    pub fn transaction(first: u64) -> Option<Self> {
        let count = i32::try_from(next_transaction_id().checked_sub(first)?).ok()?;
        Some(Self {
            first: first as u32,
            count: count as u32,
        })
    }

    pub fn wrote(self, row: &HeapRow) -> bool {
        // SAFETY: the page is pinned. Freezing leaves this field as it was.
        let writer = unsafe { (*row.tuple.t_data).t_choice.t_heap.t_xmin };
        writer.into_inner().wrapping_sub(self.first) < self.count
    }
}

impl<'a> Heap<'a> {
    /// `None` unless it [`Self::is_readable`].
    pub fn of(relation: &'a OpenRelation) -> Option<Self> {
        Self::is_readable(relation).then(|| Self {
            relation,
            pages: relation.pages(),
        })
    }

    /// False for a relation that is stored in another way, or not at all, and for one that this
    /// transaction may be altering: until `ALTER TABLE` has rewritten it, its rows do not have the
    /// column types that the catalog gives.
    pub fn is_readable(relation: &OpenRelation) -> bool {
        // SAFETY: the relation is open, and one that has this access method has storage.
        let is_heap = unsafe { (*relation.raw()).rd_tableam == pg_sys::GetHeapamTableAmRoutine() };
        is_heap && !relation.is_locked_exclusively()
    }

    /// Visits the rows that are committed or this transaction's own. It must run in [`crate::pg::backend::fallible`],
    /// which releases the page after an error.
    pub fn read(self, number: u32, visit: impl FnMut(&HeapRow)) {
        assert!(number < self.pages);
        session::check_for_interrupts();
        // SAFETY: as in a sequential scan. The lock covers the tests of visibility, and the pin keeps
        // the visible rows in place.
        unsafe {
            let buffer = pg_sys::ReadBuffer(self.relation.raw(), number);
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_SHARE as i32);
            let page = pg_sys::BufferGetPage(buffer);
            let live = |offset: u16| {
                let item = pg_sys::PageGetItemId(page, offset);
                ((*item).lp_flags() == pg_sys::LP_NORMAL).then_some(())?;
                let mut tuple = pg_sys::HeapTupleData {
                    t_len: (*item).lp_len(),
                    t_tableOid: (*self.relation.raw()).rd_id,
                    t_data: pg_sys::PageGetItem(page, item).cast(),
                    ..Default::default()
                };
                pgrx::itemptr::item_pointer_set_all(&mut tuple.t_self, number, offset);
                let snapshot = &raw mut pg_sys::SnapshotSelfData;
                pg_sys::HeapTupleSatisfiesVisibility(&mut tuple, snapshot, buffer).then_some(
                    HeapRow {
                        heap: self,
                        tuple,
                        offset,
                    },
                )
            };
            let offsets = 1..=pg_sys::PageGetMaxOffsetNumber(page);
            let rows: Vec<_> = offsets.filter_map(live).collect();
            pg_sys::LockBuffer(buffer, pg_sys::BUFFER_LOCK_UNLOCK as i32);
            rows.iter().for_each(visit);
            pg_sys::ReleaseBuffer(buffer);
        }
    }
}

impl HeapRow<'_> {
    pub fn fields(&self) -> Fields<'_> {
        // SAFETY: the vectors have a place for each of the relation's columns.
        unsafe {
            let description = (*self.heap.relation.raw()).rd_att;
            let columns = (*description).natts as usize;
            let (mut datums, mut nulls) = (vec![Datum::null(); columns], vec![true; columns]);
            pg_sys::heap_deform_tuple(
                &mut { self.tuple },
                description,
                datums.as_mut_ptr(),
                nulls.as_mut_ptr(),
            );
            Fields {
                row: self,
                datums,
                nulls,
            }
        }
    }
}

impl Fields<'_> {
    pub fn get(&self, column: HeapColumn, most_bytes: usize) -> Field<'_> {
        assert_eq!(column.relation, self.row.tuple.t_tableOid);
        let datum = self.datums[column.index];
        if self.nulls[column.index] {
            return Field::Null;
        }
        // SAFETY: a value of variable length starts with a header.
        let length = column.has_header.then(|| unsafe { varlena::length(datum) });
        let kind = column.kind;
        match length.unwrap_or(0) {
            bytes if bytes > most_bytes => Field::Long,
            bytes => Field::Short {
                // SAFETY: the column has this type, and the page stays pinned while the row is borrowed.
                value: unsafe { Value::new(datum, kind) },
                bytes,
            },
        }
    }
}

/// A column whose type has been checked.
#[derive(Clone, Copy)]
pub struct HeapColumn {
    relation: Oid,
    index: usize,
    kind: Oid,
    has_header: bool,
}

impl Heap<'_> {
    /// `None` unless the column has this type, beneath any domains.
    pub fn column(self, number: i16, kind: Oid) -> Option<HeapColumn> {
        // SAFETY: the relation is open.
        let relation = unsafe { (*self.relation.raw()).rd_id };
        let declared = catalog::attribute(relation, number)?.type_oid;
        (types::base_type(declared) == kind).then_some(())?;
        Some(HeapColumn {
            relation,
            index: usize::try_from(number - 1).ok()?,
            kind,
            // SAFETY: a catalog lookup.
            has_header: unsafe { pg_sys::get_typlen(kind) } == -1,
        })
    }
}
