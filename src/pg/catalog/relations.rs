//! Catalog lookups of relations and their columns. Nothing here locks a relation.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;
use pgrx::pg_sys::ffi::pg_guard_ffi_boundary;

use super::syscache;
use crate::pg::base::error_boundary::require_command;
use crate::pg::base::list::oids;
use crate::pg::base::{ffi, text};

/// A copy of what we need of a pg_class row.
#[derive(Clone, Copy)]
pub struct Class {
    pub owner: Oid,
    pub namespace: Oid,
    pub relkind: u8,
    /// Changes when the table is rewritten or truncated.
    pub relfilenode: Oid,
    pub is_partition: bool,
    pub is_unlogged: bool,
    /// The number of columns, including dropped ones.
    pub natts: i16,
    /// The rows at the last ANALYZE or VACUUM; negative if there has been none.
    pub tuples: f64,
}

impl Class {
    pub fn is_partitioned(self) -> bool {
        self.relkind == pg_sys::RELKIND_PARTITIONED_TABLE
    }

    pub fn has_storage(self) -> bool {
        [pg_sys::RELKIND_RELATION, pg_sys::RELKIND_MATVIEW].contains(&self.relkind)
    }

    /// Whether this kind of relation can have a model.
    pub fn is_table(self) -> bool {
        self.has_storage() || self.is_partitioned() || self.relkind == pg_sys::RELKIND_FOREIGN_TABLE
    }
}

/// A copy of what we need of a pg_attribute row.
#[derive(Clone)]
pub struct Attribute {
    pub name: String,
    pub attnum: i16,
    /// The declared type, which may be a domain.
    pub type_oid: Oid,
    pub typmod: i32,
    pub collation: Oid,
}

pub fn class(relation: Oid) -> Option<Class> {
    syscache::pg_class(relation).map(|row| Class {
        owner: row.relowner,
        namespace: row.relnamespace,
        relkind: row.relkind as u8,
        relfilenode: row.relfilenode,
        is_partition: row.relispartition,
        is_unlogged: row.relpersistence as u8 == pg_sys::RELPERSISTENCE_UNLOGGED,
        natts: row.relnatts,
        tuples: f64::from(row.reltuples),
    })
}

pub fn is_temporary(relation: Oid) -> bool {
    let persistence = syscache::pg_class(relation).map(|row| row.relpersistence as u8);
    persistence == Some(pg_sys::RELPERSISTENCE_TEMP)
}

pub fn owner(relation: Oid) -> Option<Oid> {
    class(relation).map(|class| class.owner)
}

/// Returns a relation's bare name, or its OID in digits if it is gone.
pub fn relation_name(relation: Oid) -> String {
    let name = syscache::pg_class(relation).map(|row| name_to_string(&row.relname));
    name.unwrap_or_else(|| relation.to_u32().to_string())
}

/// Returns the name of a relation's schema, which is empty if the relation is gone.
pub fn schema_name(relation: Oid) -> String {
    // SAFETY: the lookup returns null or a C string.
    let name = |schema| unsafe { text::from_server_pointer(pg_sys::get_namespace_name(schema)) };
    let schema = class(relation).map(|class| class.namespace);
    schema.and_then(name).unwrap_or_default()
}

/// Returns a relation's name as a `regclass` prints it: quoted, and qualified if the search path would not find it.
pub fn relation_sql(relation: Oid) -> String {
    let (output, relation) = (pg_sys::F_REGCLASSOUT.into(), relation.into());
    // SAFETY: `regclassout` takes any OID, and returns a C string.
    let sql = unsafe { text::from_server_pointer(pg_sys::OidOutputFunctionCall(output, relation)) };
    sql.unwrap_or_default()
}

/// Returns a relation's quoted name with its schema, which works under any search path.
pub fn qualified_name(relation: Oid) -> String {
    let [schema, name] = [schema_name(relation), relation_name(relation)];
    format!("{}.{}", quoted(&schema), quoted(&name))
}

/// Quotes an identifier if SQL requires that.
pub fn quoted(name: &str) -> String {
    let name = text::to_server(name);
    // SAFETY: `quote_identifier` returns its argument or a new C string.
    unsafe { text::from_server_pointer(pg_sys::quote_identifier(name.as_ptr())) }
        .unwrap_or_default()
}

pub(in crate::pg) fn name_to_string(name: &pg_sys::NameData) -> String {
    // SAFETY: a catalog's name ends in a NUL.
    text::from_server(unsafe { CStr::from_ptr(name.data.as_ptr()) }).into_owned()
}

pub fn find_relation(schema: &str, name: &str) -> Option<Oid> {
    // SAFETY: both lookups get C strings, and return the invalid OID if they find nothing.
    let relation = unsafe {
        let namespace = pg_sys::get_namespace_oid(text::to_server(schema).as_ptr(), true);
        pg_sys::get_relname_relid(text::to_server(name).as_ptr(), namespace)
    };
    (relation != Oid::INVALID).then_some(relation)
}

pub fn belongs_to_extension(relation: Oid, extension: &CStr) -> bool {
    // SAFETY: both lookups return the invalid OID if they find nothing.
    unsafe {
        let extension = pg_sys::get_extension_oid(extension.as_ptr(), true);
        extension != Oid::INVALID
            && pg_sys::getExtensionOfObject(pg_sys::RelationRelationId, relation) == extension
    }
}

/// Finds a column by its name. A system column or a dropped one is not found.
pub fn attribute_named(relation: Oid, name: &str) -> Option<Attribute> {
    syscache::pg_attribute_named(relation, &text::to_server(name)).and_then(user_attribute)
}

/// Finds a column by its number. A system column or a dropped one is not found.
pub fn attribute(relation: Oid, attnum: i16) -> Option<Attribute> {
    syscache::pg_attribute(relation, attnum).and_then(user_attribute)
}

pub fn attributes(relation: Oid) -> Vec<Attribute> {
    let attnums = 1..=class(relation).map_or(0, |class| class.natts);
    attnums
        .filter_map(|attnum| attribute(relation, attnum))
        .collect()
}

fn user_attribute(row: syscache::AttributeRow) -> Option<Attribute> {
    (row.attnum > 0).then(|| Attribute {
        name: name_to_string(&row.attname),
        attnum: row.attnum,
        type_oid: row.atttypid,
        typmod: row.atttypmod,
        collation: row.attcollation,
    })
}

/// Returns the table's attnum for each column of an index, with zero for an expression. Empty if there is no index.
pub(in crate::pg) fn index_columns(index: Oid) -> Vec<i16> {
    if index != Oid::INVALID
        && let Some(row) = syscache::pg_index(index)
    {
        // SAFETY: `indkey` has an item for each column.
        return unsafe { row.indkey.values.as_slice(row.indnatts as usize) }.to_vec();
    }
    Vec::new()
}

pub fn partition_parent(relation: Oid) -> Option<Oid> {
    // SAFETY: the lookup raises an error if the relation has no parent.
    let parent = || unsafe { pg_guard_ffi_boundary(|| ffi::get_partition_parent(relation, true)) };
    class(relation)?.is_partition.then(parent)
}

/// Iterates over the relation, the table that it is a partition of, and so on.
pub fn self_and_ancestors(relation: Oid) -> impl Iterator<Item = Oid> {
    std::iter::successors(Some(relation), |&child| partition_parent(child))
}

/// Returns the relation and all that inherit from it. Can raise an error if one of them is being dropped.
pub fn inheritors(relation: Oid) -> Vec<Oid> {
    // SAFETY: the numbers of parents are optional.
    let find = || unsafe { ffi::find_all_inheritors(relation, pg_sys::NoLock as i32, null_mut()) };
    // SAFETY: `find` has nothing to drop, and returns a list of OIDs.
    unsafe { oids(pg_guard_ffi_boundary(find)) }
}

/// Makes every backend forget, at commit, what it has cached or planned for the relation.
pub fn invalidate(relation: Oid) {
    require_command();
    if class(relation).is_some() {
        // SAFETY: the call only queues a message, in a command's transaction.
        unsafe { pg_sys::CacheInvalidateRelcacheByRelid(relation) }
    }
}
