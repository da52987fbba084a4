//! Typed rows of PostgreSQL's system caches. Each lookup is named after its catalog, and takes that catalog's key.

use std::ffi::CStr;
use std::marker::PhantomData;
use std::ops::Deref;

use pgrx::pg_sys;
use pgrx::pg_sys::SysCacheIdentifier as Cache;
use pgrx::pg_sys::{Datum, FormData_pg_amop, FormData_pg_statistic, HeapTuple, Oid};

/// A catalog row, pinned in its cache until this is dropped. It dereferences to the row's fixed part, as `GETSTRUCT`.
pub(in crate::pg) struct Row<Form> {
    cache: Cache::Type,
    tuple: HeapTuple,
    form: PhantomData<Form>,
}

macro_rules! lookups_by_oid {
    ($($catalog:ident: $cache:ident => $form:ty,)*) => {$(
        pub(in crate::pg) fn $catalog(oid: Oid) -> Option<Row<$form>> {
            // SAFETY: the cache's key is one OID, and its rows have this form.
            unsafe { Row::new(Cache::$cache, pg_sys::SearchSysCache1(Cache::$cache as i32, oid.into())) }
        }
    )*};
}

lookups_by_oid! {
    pg_class: RELOID => pg_sys::FormData_pg_class,
    pg_index: INDEXRELID => pg_sys::FormData_pg_index,
    pg_opclass: CLAOID => pg_sys::FormData_pg_opclass,
    pg_operator: OPEROID => pg_sys::FormData_pg_operator,
    pg_partitioned_table: PARTRELID => (),
    pg_proc: PROCOID => pg_sys::FormData_pg_proc,
    pg_type: TYPEOID => pg_sys::FormData_pg_type,
}

/// Finds an operator's membership of an operator family, as a search operator.
pub(in crate::pg) fn pg_amop(operator: Oid, opfamily: Oid) -> Option<Row<FormData_pg_amop>> {
    let keys = [operator.into(), pg_sys::AMOP_SEARCH.into(), opfamily.into()];
    // SAFETY: these are the cache's keys, and its rows have this form.
    unsafe { Row::search(Cache::AMOPOPID, keys) }
}

/// Finds the statistics of a column of the table itself, without its inheritors.
pub(in crate::pg) fn pg_statistic(table: Oid, attnum: i16) -> Option<Row<FormData_pg_statistic>> {
    let keys = [table.into(), attnum.into(), false.into()];
    // SAFETY: these are the cache's keys, and its rows have this form.
    unsafe { Row::search(Cache::STATRELATTINH, keys) }
}

pub(in crate::pg) type AttributeRow = Row<pg_sys::FormData_pg_attribute>;

/// Finds a column that is not dropped.
pub(in crate::pg) fn pg_attribute(table: Oid, attnum: i16) -> Option<AttributeRow> {
    // SAFETY: the function searches this cache.
    unsafe { Row::new(Cache::ATTNUM, pg_sys::SearchSysCacheAttNum(table, attnum)) }
}

/// Finds a column that is not dropped, by its name in the database's encoding.
pub(in crate::pg) fn pg_attribute_named(table: Oid, name: &CStr) -> Option<AttributeRow> {
    let name = name.as_ptr();
    // SAFETY: the function searches this cache.
    unsafe { Row::new(Cache::ATTNAME, pg_sys::SearchSysCacheAttName(table, name)) }
}

impl<Form> Row<Form> {
    /// # Safety
    /// `tuple` must be null or a pinned entry of `cache`, whose rows start with a `Form`.
    unsafe fn new(cache: Cache::Type, tuple: HeapTuple) -> Option<Self> {
        let form = PhantomData;
        (!tuple.is_null()).then(|| Self { cache, tuple, form })
    }

    /// # Safety
    /// `cache` must have these three keys, and its rows must start with a `Form`.
    unsafe fn search(cache: Cache::Type, [key1, key2, key3]: [Datum; 3]) -> Option<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let tuple = pg_sys::SearchSysCache3(cache as i32, key1, key2, key3);
            Self::new(cache, tuple)
        }
    }

    pub(in crate::pg) fn raw(&self) -> HeapTuple {
        self.tuple
    }

    /// Returns any column of the row, or `None` for NULL. The datum may point into the row.
    pub(in crate::pg) fn attribute(&self, attnum: u32) -> Option<Datum> {
        let (cache, mut is_null) = (self.cache as i32, true);
        // SAFETY: the tuple is an entry of this cache.
        let datum =
            unsafe { pg_sys::SysCacheGetAttr(cache, self.tuple, attnum as _, &mut is_null) };
        (!is_null).then_some(datum)
    }
}

impl<Form> Deref for Row<Form> {
    type Target = Form;

    fn deref(&self) -> &Form {
        // SAFETY: the promise made to `new`.
        unsafe { &*pg_sys::GETSTRUCT(self.tuple).cast() }
    }
}

impl<Form> Drop for Row<Form> {
    fn drop(&mut self) {
        // SAFETY: the entry is pinned once for this row. Unpinning cannot fail, so it is safe while an error unwinds.
        unsafe { pg_sys::ReleaseSysCache(self.tuple) }
    }
}
