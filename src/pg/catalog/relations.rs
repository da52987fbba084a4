//! What the system catalogs say of relations and their columns. Nothing here locks them.
//!
//! SAFETY, for this whole file: each call is a catalog lookup that takes any OID, and gives null, an
//! invalid OID or an error for one that does not exist. Cache entries are released once read.

use std::ffi::CStr;

use pgrx::pg_sys;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;
use pgrx::pg_sys::{Oid, SysCacheIdentifier};

use crate::pg::base::error_boundary::require_command;
use crate::pg::base::list::oids;
use crate::pg::base::{ffi, text};

/// A copy of what we need of a pg_class row.
#[derive(Clone, Copy)]
pub struct Class {
    pub owner: Oid,
    pub namespace: Oid,
    pub relkind: u8,
    pub is_partition: bool,
    pub is_unlogged: bool,
    /// Dropped ones included.
    pub natts: i16,
    /// As of the last ANALYZE or VACUUM; negative if there has been none.
    pub tuples: f64,
}

impl Class {
    pub fn is_partitioned(self) -> bool {
        self.relkind == pg_sys::RELKIND_PARTITIONED_TABLE
    }

    pub fn has_storage(self) -> bool {
        matches!(
            self.relkind,
            pg_sys::RELKIND_RELATION | pg_sys::RELKIND_MATVIEW
        )
    }

    /// Whether it is of a kind that can have a model.
    pub fn is_table(self) -> bool {
        self.has_storage() || self.is_partitioned() || self.relkind == pg_sys::RELKIND_FOREIGN_TABLE
    }
}

#[derive(Clone)]
pub struct Attribute {
    pub name: String,
    pub attnum: i16,
    /// As declared, so perhaps a domain.
    pub type_oid: Oid,
    pub typmod: i32,
    pub collation: Oid,
}

/// Shows `read` a row of a system cache, and releases it. `None` if there is no such row.
///
/// # Safety
/// `tuple` must be null or a cache's entry.
pub(in crate::pg) unsafe fn with_syscache_tuple<T>(
    tuple: pg_sys::HeapTuple,
    read: impl FnOnce(pg_sys::HeapTuple) -> T,
) -> Option<T> {
    let found = read(unsafe { tuple.as_mut() }?);
    unsafe { pg_sys::ReleaseSysCache(tuple) };
    Some(found)
}

/// A field of a row of a system cache.
///
/// # Safety
/// `tuple` must be an entry of `cache`.
pub(in crate::pg) unsafe fn syscache_attr(
    cache: SysCacheIdentifier::Type,
    tuple: pg_sys::HeapTuple,
    number: u32,
) -> Option<pg_sys::Datum> {
    let mut is_null = true;
    let value =
        unsafe { pg_sys::SysCacheGetAttr(cache as i32, tuple, number as i16, &mut is_null) };
    (!is_null).then_some(value)
}

pub fn class(relation: Oid) -> Option<Class> {
    unsafe {
        with_syscache_tuple(
            pg_sys::SearchSysCache1(SysCacheIdentifier::RELOID as i32, relation.into()),
            |tuple| {
                let row = &*pg_sys::GETSTRUCT(tuple).cast::<pg_sys::FormData_pg_class>();
                Class {
                    owner: row.relowner,
                    namespace: row.relnamespace,
                    relkind: row.relkind as u8,
                    is_partition: row.relispartition,
                    is_unlogged: row.relpersistence as u8 == pg_sys::RELPERSISTENCE_UNLOGGED,
                    natts: row.relnatts,
                    tuples: f64::from(row.reltuples),
                }
            },
        )
    }
}

pub fn owner(relation: Oid) -> Option<Oid> {
    class(relation).map(|class| class.owner)
}

pub fn relation_name(relation: Oid) -> String {
    unsafe { text::from_server_pointer(pg_sys::get_rel_name(relation)) }
        .unwrap_or_else(|| relation.to_u32().to_string())
}

pub fn schema_name(relation: Oid) -> String {
    let name = |class: Class| unsafe {
        text::from_server_pointer(pg_sys::get_namespace_name(class.namespace))
    };
    class(relation).and_then(name).unwrap_or_default()
}

/// The relation's name as a query under the present search path would write it.
pub fn relation_sql(relation: Oid) -> String {
    unsafe {
        text::from_server_pointer(pg_sys::OidOutputFunctionCall(
            pg_sys::F_REGCLASSOUT.into(),
            relation.into(),
        ))
    }
    .unwrap_or_default()
}

/// As any search path finds it.
pub fn qualified_name(relation: Oid) -> String {
    let [schema, name] = [schema_name(relation), relation_name(relation)];
    format!("{}.{}", quoted(&schema), quoted(&name))
}

pub fn quoted(name: &str) -> String {
    unsafe { text::from_server_pointer(pg_sys::quote_identifier(text::palloc_server_string(name))) }
        .unwrap_or_default()
}

pub fn find_relation(schema: &str, name: &str) -> Option<Oid> {
    let relation = unsafe {
        let namespace = pg_sys::get_namespace_oid(text::to_server(schema).as_ptr(), true);
        pg_sys::get_relname_relid(text::to_server(name).as_ptr(), namespace)
    };
    (relation != Oid::INVALID).then_some(relation)
}

pub fn belongs_to_extension(relation: Oid, extension: &CStr) -> bool {
    unsafe {
        let extension = pg_sys::get_extension_oid(extension.as_ptr(), true);
        extension != Oid::INVALID
            && pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, relation) == extension
    }
}

/// `None` for a system column and a dropped one.
pub fn attribute_named(relation: Oid, name: &str) -> Option<Attribute> {
    unsafe {
        read_attribute(pg_sys::SearchSysCacheAttName(
            relation,
            text::to_server(name).as_ptr(),
        ))
    }
}

/// `None` for a system column and a dropped one.
pub fn attribute(relation: Oid, number: i16) -> Option<Attribute> {
    unsafe { read_attribute(pg_sys::SearchSysCacheAttNum(relation, number)) }
}

pub fn attributes(relation: Oid) -> Vec<Attribute> {
    let count = class(relation).map_or(0, |class| class.natts);
    (1..=count)
        .filter_map(|number| attribute(relation, number))
        .collect()
}

unsafe fn read_attribute(tuple: pg_sys::HeapTuple) -> Option<Attribute> {
    let read = |tuple| unsafe {
        let row = &*pg_sys::GETSTRUCT(tuple).cast::<pg_sys::FormData_pg_attribute>();
        Attribute {
            name: text::from_server_pointer(row.attname.data.as_ptr()).unwrap_or_default(),
            attnum: row.attnum,
            type_oid: row.atttypid,
            typmod: row.atttypmod,
            collation: row.attcollation,
        }
    };
    unsafe { with_syscache_tuple(tuple, read) }.filter(|attribute| attribute.attnum > 0)
}

/// The numbers of an index's columns in its table; zero for an expression. None if it is no index.
pub(in crate::pg) fn index_columns(index: Oid) -> Vec<i16> {
    let read = |tuple| unsafe {
        let row = &*pg_sys::GETSTRUCT(tuple).cast::<pg_sys::FormData_pg_index>();
        row.indkey.values.as_slice(row.indnatts as usize).to_vec()
    };
    let find = || unsafe {
        with_syscache_tuple(
            pg_sys::SearchSysCache1(SysCacheIdentifier::INDEXRELID as i32, index.into()),
            read,
        )
    };
    (index != Oid::INVALID)
        .then(find)
        .flatten()
        .unwrap_or_default()
}

pub fn partition_parent(relation: Oid) -> Option<Oid> {
    let parent = || unsafe { pg_guard_ffi_boundary(|| ffi::get_partition_parent(relation, true)) };
    class(relation)?.is_partition.then(parent)
}

/// The relation and everything that inherits from it. Can fail if one of those is being dropped.
pub fn inheritors(relation: Oid) -> Vec<Oid> {
    let (lock, parents) = (pg_sys::NoLock as i32, std::ptr::null_mut());
    unsafe {
        oids(pg_guard_ffi_boundary(|| {
            ffi::find_all_inheritors(relation, lock, parents)
        }))
    }
}

/// Makes every connection forget, at commit, what it has cached or planned for the relation.
pub fn invalidate(relation: Oid) {
    require_command();
    if class(relation).is_some() {
        unsafe { pg_sys::CacheInvalidateRelcacheByRelid(relation) }
    }
}
