//! Lookups of types and collations: their names, and what a type is made of.

use pgrx::pg_sys;
use pgrx::pg_sys::Oid;

use super::btree::BtreeOrder;
use super::function::{is_built_in, is_compiled};
use super::syscache;
use crate::pg::backend::invalidation::Dependency;
use crate::pg::base::text;

/// A type that is nested more deeply than this is refused.
const MAX_DEPTH: usize = 16;

/// Returns a domain's base type, or any other type itself.
pub fn base_type(type_oid: Oid) -> Oid {
    if is_built_in(type_oid) {
        return type_oid;
    }
    // SAFETY: the lookup raises an error if the type is gone.
    unsafe { pg_sys::getBaseType(type_oid) }
}

pub fn exists(type_oid: Oid) -> bool {
    is_built_in(type_oid) || syscache::pg_type(type_oid).is_some_and(|row| row.typisdefined)
}

/// Whether a collation exists. The invalid OID, which stands for no collation, always does.
pub fn collation_exists(collation: Oid) -> bool {
    // SAFETY: the lookup takes any OID.
    is_built_in(collation) || unsafe { !pg_sys::get_collation_name(collation).is_null() }
}

/// Returns a type's name as the trainer writes it, whatever the search path: qualified unless the type is built in.
pub fn name(type_oid: Oid) -> String {
    let mut flags = pg_sys::FORMAT_TYPE_TYPEMOD_GIVEN as u16;
    if !is_built_in(type_oid) {
        flags |= pg_sys::FORMAT_TYPE_FORCE_QUALIFY as u16;
    }
    // SAFETY: `format_type_extended` returns a C string.
    let name =
        unsafe { text::from_server_pointer(pg_sys::format_type_extended(type_oid, -1, flags)) };
    let name = name.unwrap_or_default();
    // PostgreSQL qualifies a built-in type if another of that name comes earlier in the search path.
    match name.strip_prefix("pg_catalog.") {
        Some(bare) if is_built_in(type_oid) => bare.to_owned(),
        _ => name,
    }
}

pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: the lookup raises an error if the collation is gone.
    collation == Oid::INVALID || unsafe { pg_sys::get_collation_isdeterministic(collation) }
}

/// How a type is made of other types.
pub(in crate::pg) enum Structure {
    Simple,
    Array { element: Oid },
    Composite { relation: Oid, fields: Vec<Oid> },
    Range(RangeInfo),
    Multirange { range: Oid },
}

/// The subtype and the functions of a range type. A function that it lacks is the invalid OID.
pub(in crate::pg) struct RangeInfo {
    subtype: Oid,
    compare: Oid,
    canonical: Oid,
    subtype_diff: Oid,
}

/// Looks one level into a type. A composite's dropped field has the invalid OID for its type.
pub(in crate::pg) fn structure(type_oid: Oid) -> Structure {
    // SAFETY: each lookup gets the kind of type that it is for, and an entry of the type cache is never freed.
    unsafe {
        match pg_sys::get_typtype(type_oid) as u8 {
            pg_sys::TYPTYPE_COMPOSITE => {
                let desc = pg_sys::lookup_rowtype_tupdesc_copy(type_oid, -1);
                let field_type = |attnum| pg_sys::SPI_gettypeid(desc, attnum);
                let fields = (1..=(*desc).natts).map(field_type).collect();
                let relation = pg_sys::get_typ_typrelid(type_oid);
                Structure::Composite { relation, fields }
            }
            pg_sys::TYPTYPE_RANGE => {
                let flags = pg_sys::TYPECACHE_RANGE_INFO as i32;
                let entry = &*pg_sys::lookup_type_cache(type_oid, flags);
                Structure::Range(RangeInfo {
                    subtype: (*entry.rngelemtype).type_id,
                    compare: entry.rng_cmp_proc_finfo.fn_oid,
                    canonical: entry.rng_canonical_finfo.fn_oid,
                    subtype_diff: entry.rng_subdiff_finfo.fn_oid,
                })
            }
            pg_sys::TYPTYPE_MULTIRANGE => Structure::Multirange {
                range: pg_sys::get_multirange_range(type_oid),
            },
            _ => match pg_sys::get_element_type(type_oid) {
                Oid::INVALID => Structure::Simple,
                element => Structure::Array { element },
            },
        }
    }
}

/// Returns the `subtype_diff` function of a range or a multirange, or of a domain over one.
pub fn subtype_diff(type_oid: Oid) -> Option<Oid> {
    match structure(base_type(type_oid)) {
        Structure::Multirange { range } => subtype_diff(range),
        Structure::Range(range) if range.subtype_diff != Oid::INVALID => Some(range.subtype_diff),
        _ => None,
    }
}

/// Returns the catalog objects that a type's values depend on. Returns `None` for a domain, and if reading or comparing
/// the values would run a user's code: a domain's check that [`super::input`] cannot skip, or an order written in SQL.
pub fn dependencies_if_no_user_code(type_oid: Oid) -> Option<Vec<Dependency>> {
    let mut dependencies = Vec::new();
    add_dependencies(type_oid, 0, &mut dependencies).map(|()| dependencies)
}

fn add_dependencies(type_oid: Oid, depth: usize, dependencies: &mut Vec<Dependency>) -> Option<()> {
    if is_built_in(type_oid) {
        return Some(());
    }
    if depth >= MAX_DEPTH || base_type(type_oid) != type_oid {
        return None;
    }
    let order = BtreeOrder::of(type_oid)?;
    order.compare_function(order.input_type, order.input_type)?;
    dependencies.push(Dependency::Type(type_oid));
    // Only the outermost array or composite is read without its domains.
    let past_domains = |part: Oid| if depth == 0 { base_type(part) } else { part };
    let parts = match structure(type_oid) {
        Structure::Simple => Vec::new(),
        Structure::Array { element } => vec![past_domains(element)],
        Structure::Composite { relation, fields } => {
            dependencies.push(Dependency::Relation(relation));
            fields.into_iter().map(past_domains).collect()
        }
        Structure::Range(range) => (is_compiled(range.compare) && is_compiled(range.canonical))
            .then(|| vec![range.subtype])?,
        Structure::Multirange { range } => vec![range],
    };
    for part in parts {
        add_dependencies(part, depth + 1, dependencies)?;
    }
    Some(())
}

/// Returns the base type of an array's elements, or `None` if the type is not an array.
pub fn element_type(type_oid: Oid) -> Option<Oid> {
    // SAFETY: the lookup takes any OID.
    let element = unsafe { pg_sys::get_element_type(type_oid) };
    (element != Oid::INVALID).then(|| base_type(element))
}

pub fn is_enum(type_oid: Oid) -> bool {
    // SAFETY: the lookup takes any OID.
    !is_built_in(type_oid) && unsafe { pg_sys::type_is_enum(type_oid) }
}

pub fn has_fixed_length(type_oid: Oid) -> bool {
    syscache::pg_type(type_oid).is_some_and(|row| row.typlen > 0)
}
